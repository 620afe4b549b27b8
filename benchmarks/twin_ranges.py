"""Small, awkward hospitals, on which the twin's ranges are held against simulation.

Each has one to three stations, and draws its servers, times, arrivals, openings and delays from
those that queueing formulas find hardest. Its norm's target comes from a pilot run, so that
between 1 and 30% of the patients miss it, or all who wait at all.
"""

from collections import Counter

import numpy as np

from toolkit import Delay, Empirical, Exponential, Hospital, Lognormal, Simulation, Twin, Visit
from toolkit.model.hospital import snapshot

MODELS = 300
# The twin's formulas and ranges were developed on the families below this one.
FIRST_UNSEEN_FAMILY = 100
SERVERS = (1, 1, 2, 3, 5, 8, 12, 20, 35, 50)
DAY, WEEK = 24, 168


def awkward_hospital(rng):
    hospital = Hospital()
    names = [f"s{n}" for n in range(rng.integers(1, 4))]
    for name in names:
        hospital.add_station(name, servers=int(rng.choice(SERVERS)))
    rate = _log_uniform(rng, 0.2, 4)
    hospital.add_pathway("main", _steps(rng, names), **_arrivals(rng, rate))
    if rng.random() < 0.25:
        steps = _steps(rng, names[rng.integers(len(names)) :])
        hospital.add_pathway("other", steps, **_arrivals(rng, rate * rng.uniform(0.2, 1)))
    for name, load in zip(names, snapshot(hospital).load, strict=True):
        station = hospital.graph.nodes[name]
        capacity = station["servers"]
        if rng.random() < 0.2:
            period = WEEK if rng.random() < 0.25 else DAY
            hours = float(rng.choice([0.5, 1, 2, 4, 8]))
            opens = int(rng.integers(7, 15))
            station["servers"] = {
                "period": period,
                "from": [opens, opens + hours],
                "values": [capacity, 0],
            }
            capacity *= hours / period
        station["speed"] = load / capacity / rng.uniform(0.4, 0.92)
        if isinstance(station["servers"], dict) and rng.random() < 0.5:
            _fit_whole_visits(station, load / snapshot(hospital).visit_rate[names.index(name)])
    return hospital


def _fit_whole_visits(station, work):
    """Speed the station up until its opening holds a whole number of visits, as sessions do."""
    opens, closes = station["servers"]["from"]
    visits = np.ceil((closes - opens) * station["speed"] / work)
    # A hair slower, so that rounding cannot start one more visit at the moment of closing.
    station["speed"] = visits * work / (closes - opens) * (1 - 1e-6)


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _time(rng, mean):
    kind = rng.choice(
        ["fixed", "two humps", "exponential", "lognormal"], p=[0.35, 0.35, 0.15, 0.15]
    )
    if kind == "fixed":
        return mean
    if kind == "exponential":
        return Exponential(mean)
    if kind == "lognormal":
        return Lognormal(mean, scv=float(rng.choice([0.1, 0.5, 2])))
    long_share = rng.uniform(0.03, 0.4)
    times_as_long = _log_uniform(rng, 3, 20)
    short = mean / (1 + long_share * (times_as_long - 1))
    return Empirical([short, short * times_as_long], [1 - long_share, long_share])


def _steps(rng, names):
    steps = []
    for name in names:
        if steps and rng.random() < 0.3:
            steps.append(Delay(_time(rng, _log_uniform(rng, 0.5, 100))))
        steps.append(Visit(name, _time(rng, 1.0), id=name))
    if rng.random() < 0.25:  # only some patients take the last step
        last = steps.pop()
        if rng.random() < 0.5 or not steps:
            steps.append(last)
            last = Delay(_time(rng, _log_uniform(rng, 5, 500)), id="result")
        before = steps.pop()
        share = rng.uniform(0.04, 0.5)
        steps += [type(before)(**{**vars(before), "next": {last.id: share}}), last]
    return steps


def _arrivals(rng, rate):
    kind = rng.choice(["random", "batches", "bookings", "fixed gaps"], p=[0.4, 0.25, 0.25, 0.1])
    if kind == "random":
        return {"rate": rate}
    if kind == "bookings":
        hours = np.sort(rng.choice(np.arange(7, 18), rng.integers(1, 7), replace=False))
        patients = max(round(rate * DAY / len(hours)), 1)
        return {"appointments": {"period": DAY, "at": hours.tolist(), "patients": patients}}
    size = int(rng.integers(2, 11))
    if kind == "fixed gaps":
        size = size if rng.random() < 0.5 else 1
        return {"gaps": size / rate, "batch": size}
    batch = size if rng.random() < 0.6 else Empirical([1, 2 * size - 1])
    return {"rate": rate / size, "batch": batch}


def simulated(family, number, patients=400_000):
    """The hospital with its norms, and what a run gives for each: a breach, or a mean."""
    rng = np.random.default_rng([family, number])
    hospital = awkward_hospital(rng)
    rate = sum(route.rate for route in snapshot(hospital).routes)
    horizon = WEEK * np.ceil(patients / rate / WEEK)
    warmup = 30 * WEEK
    pilot = Simulation(hospital, seed=1, workers=1, progress=False)
    records = pilot.run(horizon / 20, warmup=warmup, records=True).records
    journeys = records.groupby(["pathway", "patient"], observed=True)
    measure = "elapsed" if rng.random() < 0.4 else "wait"
    totals = journeys.wait.sum()
    if measure == "elapsed":
        totals = journeys.ended.max() - journeys.arrival.min()
    # Off the quantile itself, which fixed times would put right on a common total.
    within = totals.quantile(1 - _log_uniform(rng, 0.01, 0.3)) * rng.uniform(0.9, 1.1)
    hospital.add_norm("share", within=max(within, 0.05), max_breach=0.05, measure=measure)
    if rng.random() < 0.3:
        limit = max(totals.mean() * rng.uniform(0.6, 1.4), 0.01)
        hospital.add_norm("mean", max_mean=limit, measure=measure)
    run = Simulation(hospital, workers=1, progress=False).run(horizon, warmup=warmup)
    return hospital, run.norms


def tally(cases, **options):
    """How many models have a range, and for how many the simulation clearly contradicts it."""
    counts = Counter()
    for hospital, truth in cases:
        norms = Twin(hospital, **options).analyse().norms
        twin, breach = norms["share"], truth["share"].breach
        counts["with a range"] += not twin.rough
        counts["above it"] += breach.low > twin.breach_high
        counts["below it"] += breach.high < twin.breach_low
        counts["with a verdict"] += twin.verdict != "simulate"
        if "mean" in norms:
            counts["means"] += 1
            counts["means wrongly met"] += norms["mean"].met and truth["mean"].verdict == "no"
    return counts


def twin_ranges(_):
    cases = [simulated(FIRST_UNSEEN_FAMILY, number) for number in range(MODELS)]
    for method in ("refined", "qna"):
        print(f"{method}, of {MODELS} models: {dict(tally(cases, method=method))}")
