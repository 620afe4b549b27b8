"""Measures speed, memory and the quality of plans: `make benchmark`, or name some parts.

Times are given beside Ciw's in the same run. A "Ciw check" is Ciw's time for 1,000,000 patients
of the tandem. Each measurement has a fresh process, so that its peak memory is its own.
"""

import argparse
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from exact import tandem_breaches
from fitted_demand import fitted_demand
from generated import generated_hospital, in_whole_staff
from peers import cimba_tandem, ciw_stroke_service, ciw_tandem, simpy_tandem
from processes import measured, plan, side_by_side
from product_form import RECALL_BREACH, recall, yearly_loop
from trust import audit, bounds, brute, honesty, late, units
from twin_accuracy import FIRST_UNSEEN_SEED, KINDS, score, simulated
from twin_ranges import twin_ranges
from whole_numbers import (
    LEAST_HOURS,
    check_roster,
    daily_shifts,
    ring_of_wards,
    weekly_shifts,
    with_one_fewer,
)

from caretwin_models import breast_clinic, breast_clinic_rostered, stroke_service, tandem
from toolkit import (
    Animation,
    Exponential,
    Simulation,
    Twin,
    event_log,
    fit,
)

CLINIC_TARGETS = {0.05: 188.10, 0.025: 189.0, 0.01: 190.2}


def simulate(hospital, engine, horizon, cores=1):
    simulation = Simulation(hospital, engine=engine, workers=cores, progress=False)
    return simulation.run(horizon, warmup=100, replications=cores).visits


def clinic_at(max_breach):
    clinic = breast_clinic()
    for norm in clinic.norms.values():
        norm.max_breach = max_breach
    return clinic


def hours_in_norms(result):
    return sum(s.hours_per_week for s in result.stations.values() if s.extra_hour)


def speed(ciw):
    rates = {}
    for label, work, arguments in (
        ("SimPy", simpy_tandem, (200_000,)),
        ("Cimba, one core", cimba_tandem, (20_000_000,)),
        ("salabim engine", simulate, (tandem(), "salabim", 20_000)),
        ("compiled, one core", simulate, (tandem(), "compiled", 4e6)),
        ("compiled, two cores", simulate, (tandem(), "compiled", 4e6, 2)),
    ):
        visits, seconds, _ = measured(work, *arguments)
        rates[label] = visits / seconds
        print(f"{label}: {rates[label]:,.0f} visits/s, {rates[label] / ciw.rate:.2f} x Ciw")
    print(f"on one core: {rates['compiled, one core'] / rates['Cimba, one core']:.1f} x Cimba")


def blocking(_):
    visits, seconds, _ = measured(ciw_stroke_service, 30_000)
    ours, our_seconds, _ = measured(simulate, stroke_service(), "compiled", 3e6)
    print(
        f"stroke-service: Ciw {visits / seconds:,.0f} visits/s, compiled "
        f"{ours / our_seconds:,.0f}: {ours / our_seconds / (visits / seconds):.0f} x Ciw"
    )


def memory(_):
    for engine, horizon in (("compiled", 1e6), ("salabim", 1e4)):
        short, long = (measured(simulate, tandem(), engine, h)[2] for h in (horizon, 10 * horizon))
        print(f"{engine}: peak {short:.0f} MB, and {long:.0f} MB at ten times the length")


def record(frames):
    with tempfile.TemporaryDirectory() as folder:
        film = Animation(breast_clinic()).save(Path(folder, "clinic.gif"), frames / 10)
        return film.path.stat().st_size / 1e6


def film(_):
    for frames in (120, 1000):
        size, _, peak = measured(record, frames)
        print(f"{frames} frames of the clinic: {size:.1f} MB on disk, peak {peak:.0f} MB")


def growth(ciw):
    Twin(generated_hospital(10, norms=10)).analyse()  # load what the twin imports late
    for stations in (10, 100, 1000):
        hospital = generated_hospital(stations, norms=min(stations, 30))
        start = time.perf_counter()
        Twin(hospital).analyse()
        twin = time.perf_counter() - start
        visits, seconds, _ = measured(simulate, hospital, "compiled", 5e7 / stations)
        print(
            f"{stations} stations: twin {twin:.3f} s; {1e9 * seconds / visits:.0f} ns a visit, "
            f"{visits / seconds / ciw.rate:.0f} x Ciw"
        )


def twin(_):
    print("median / 90th percentile of the relative error")
    for kind in KINDS:
        count, visits = (24, 3e7) if kind == "steady" else (12, 1.5e7)
        unseen = range(FIRST_UNSEEN_SEED, FIRST_UNSEEN_SEED + count)
        cases = side_by_side(simulated, [kind] * count, unseen, [visits] * count)
        print(f"{kind}: {score(cases)}\n  by QNA: {score(cases, method='qna')}")


def plans(ciw, seeds=(0,)):
    for seed in seeds:
        result, seconds, _ = measured(plan, tandem(), seed)
        worst = max(tandem_breaches([station.speed for station in result.stations.values()]))
        print(f"seed {seed}, tandem: {result.cost:.4f}, worst exact breach at most {worst:.4f}, "
              f"{outcome(result, seconds, ciw)}")  # fmt: skip
        for max_breach, target in CLINIC_TARGETS.items():
            result, seconds, _ = measured(plan, clinic_at(max_breach), seed)
            print(f"seed {seed}, clinic at {max_breach}: {hours_in_norms(result):.2f} hours "
                  f"(target {target}), {outcome(result, seconds, ciw)}")  # fmt: skip


def seeds(ciw):
    plans(ciw, range(1, 10))  # with the part "plans", ten in all


def iterative(ciw):
    for hospital in (tandem(), breast_clinic()):
        result, seconds, _ = measured(partial(plan, method="iterative"), hospital)
        print(result, outcome(result, seconds, ciw), sep="\n")


def recalls(ciw):
    servers = [plan(recall(), seed).stations["room"].servers for seed in range(10)]
    print(f"the recall model gets {servers} servers")
    for phase, delay, horizon in (
        ("first", "1 year", "6 months"),
        ("again", Exponential("1 month"), "6 months"),
    ):
        runs = [Simulation(recall(phase, delay), seed=n).run(horizon) for n in range(100)]
        breaches = [run.norms["soon"].breach for run in runs]
        held = sum(breach.low <= RECALL_BREACH <= breach.high for breach in breaches)
        print(f"{phase!r} visits, delay {delay}: {held} of 100 intervals hold {RECALL_BREACH:.2%}")
    result, seconds, peak = measured(plan, yearly_loop())
    print(f"a yearly loop of 80,000: {result.stations['room'].servers} servers, "
          f"{outcome(result, seconds, ciw)}, {peak:.0f} MB")  # fmt: skip


def large(ciw):
    result, seconds, peak = measured(plan, generated_hospital())
    print(f"50 stations, 200 pathways, 30 norms: {outcome(result, seconds, ciw)}, {peak:.0f} MB")
    for name, station in result.stations.items():
        spare = station.speed * (1 - station.utilisation)
        result.hospital.graph.nodes[name]["speed"] -= 0.15 * spare
    norms = Simulation(result.hospital, progress=False).run(replications=2).norms.values()
    print(
        f"with 15% less spare capacity, {sum(n.verdict == 'no' for n in norms)} norms clearly fail"
    )
    hospital = generated_hospital()
    result, seconds, peak = measured(plan, in_whole_staff(hospital, hospital.graph))
    print(f"the same in whole staff: {outcome(result, seconds, ciw)}, {peak:.0f} MB")


def rosters(_):
    rostered, even = breast_clinic_rostered(), breast_clinic_rostered()
    for node in even.graph.nodes.values():
        node.update(speed=sum(node["servers"]["values"]) / 10, servers=1)
    for label, hospital in (("as given", breast_clinic()), ("even", even), ("rostered", rostered)):
        result = Simulation(hospital, progress=False).run(1e7, replications=2)
        print(label, result.to_frame("norms")[["breach", "breach_low", "breach_high"]], sep="\n")
        print(result.to_frame().mean_wait.round(2).to_dict())


def shifts(ciw):
    for each, least in LEAST_HOURS.items():
        runs = [measured(plan, daily_shifts(each), seed) for seed in range(10)]
        hours = [round(result.hours_per_week / 7) for result, _, _ in runs if result.certified]
        slowest = max(seconds for _, seconds, _ in runs) / ciw.seconds
        print(
            f"each = {each}: certified at {hours} hours (least {least}), {slowest:.2f} Ciw checks "
            "at most"
        )


def weekly(ciw):
    result, seconds, _ = measured(plan, weekly_shifts())
    saving = result.rounds[0].cost - result.cost
    staff = sum(
        result.hospital.graph.nodes[n]["cost"] * s.hours_per_week / 168
        for n, s in result.stations.items()
        if s.shifts
    )
    print(f"63 shifts: {outcome(result, seconds, ciw)}; {saving / (staff + saving):.1%} less "
          f"staff cost than Erlang C for each hour ({result.rounds[0].verdict})")  # fmt: skip
    verdicts = side_by_side(check_roster, list(with_one_fewer(result.hospital)))
    print(f"with one person fewer on one shift: {dict(Counter(verdicts))}")


def wards(ciw):
    result, seconds, peak = measured(plan, ring_of_wards())
    *beds, rehab = (station.servers for station in result.stations.values())
    print(f"30 wards of {min(beds)} to {max(beds)} beds, and {rehab} for rehabilitation: cost "
          f"{result.cost:g}, {outcome(result, seconds, ciw)}, {peak:.0f} MB")  # fmt: skip


def write_log(rows, path):
    run = Simulation(breast_clinic(), progress=False).run(rows / 13.15, warmup=2e4, records=True)
    log = event_log(run)
    seconds = (log["start (hours)"] * 3600).round()
    table = {
        "Patient number": log["patient"],
        "Start": pd.Timestamp("2015-01-05") + pd.to_timedelta(seconds, unit="s"),
        "Appointment length": (log["length (hours)"] * 60).round().astype(int).astype(str) + " min",
        "Medical staff": log["station"],
        "Appointment code": log["phase"],
    }
    pd.DataFrame(table).to_csv(path, index=False, date_format="%d-%m-%Y %H:%M:%S")


def fit_log(path):
    return fit(path, hours_per_week=168).rows_read


def write_stays(rows, path):
    rng, weeks = np.random.default_rng(0), 260
    start = np.sort(24 * rng.integers(7 * weeks, size=rows) + rng.triangular(0, 13, 24, rows))
    moments = (start, start + rng.gamma(2, 3, rows))
    start, end = (pd.Timestamp("2020-01-06") + pd.to_timedelta(t, unit="h") for t in moments)
    table = {"patient": range(rows), "station": rng.choice(list("abcde"), rows)}
    pd.DataFrame(table | {"start": start.round("s"), "end": end.round("s")}).to_csv(
        path, index=False
    )


def fitting(_):
    with tempfile.TemporaryDirectory() as folder:
        for kind, write in (("appointments", write_log), ("stays", write_stays)):
            measured(write, 1_000_000, Path(folder, "log.csv"))
            _, read, _ = measured(read_with_pandas, Path(folder, "log.csv"))
            rows, seconds, peak = measured(fit_log, Path(folder, "log.csv"))
            print(f"{rows:,} {kind}: {seconds:.1f} s, {seconds / read:.0f} x pandas' read_csv, "
                  f"peak {peak:.0f} MB")  # fmt: skip


def read_with_pandas(path):
    return len(pd.read_csv(path))


def outcome(result, seconds, ciw):
    verdict = "certified" if result.certified else "NOT CERTIFIED"
    return f"{verdict}, {seconds:.0f} s, {seconds / ciw.seconds:.2f} Ciw checks"


PARTS = {
    p.__name__: p
    for p in (
        speed,
        blocking,
        memory,
        film,
        growth,
        twin,
        twin_ranges,
        plans,
        iterative,
        large,
        rosters,
        shifts,
        weekly,
        wards,
        brute,
        units,
        fitting,
        fitted_demand,
        honesty,
        bounds,
        late,
        recalls,
        audit,
        seeds,
    )
}

# These take half an hour together. The others are long studies, which run by name.
HEADLINES = ("speed", "blocking", "memory", "plans", "shifts", "honesty", "twin")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"all, or some of: {', '.join(PARTS)}")
    chosen = parser.parse_args().parts or HEADLINES
    if chosen == ["all"]:
        chosen = list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}")
    print("Timing Ciw", flush=True)
    visits, seconds, _ = measured(ciw_tandem, 1_000_000)
    ciw = argparse.Namespace(seconds=seconds, rate=visits / seconds)
    print(f"One Ciw check: {seconds:.1f} s, {ciw.rate:,.0f} visits/s")
    for name in chosen:
        print(f"\n{name}", flush=True)
        PARTS[name](ciw)


if __name__ == "__main__":
    main()
