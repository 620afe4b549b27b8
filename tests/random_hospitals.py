"""Random whole hospitals. Round fixed times make ties common."""

import dataclasses
import random

from hypothesis import strategies as st

import toolkit
from toolkit import Delay, Hospital, ModelError, Visit
from toolkit.model.hospital import snapshot

round_times = st.sampled_from([0, 0.25, 0.5, 1, 1, 2, 0.1, "20 min"])
times = round_times | st.sampled_from(
    [
        toolkit.Exponential(1),
        toolkit.Gamma(0.7, scv=0.4),
        toolkit.Lognormal("45 min", sd="1 h"),
        toolkit.Hyperexponential(0.5, scv=3),
        toolkit.Normal(0.5, 0.5),
        toolkit.Uniform(0, 1),
        toolkit.Triangular(0.1, 0.2, 1),
        toolkit.Empirical([0.25, 0.5, 1]),
    ]
)
arrivals = st.sampled_from(
    [
        {"rate": 0.4},
        {"rate": 1},
        {"gaps": 1},
        {"gaps": 2},
        {"gaps": toolkit.Empirical([0, 1, 3])},
        {"rate": {"period": 8, "from": [0, 2, 5], "values": [0, 2, 0.5]}},
        {"rate": 0.5, "backlog": 6},
        {"gaps": 1.5, "priority": -1},
        {"rate": 0.7, "priority": 2},
        {"backlog": 12, "priority": 1},
    ]
)
lasting_arrivals = arrivals.filter(lambda options: options.keys() & {"rate", "gaps"})
staff = st.integers(1, 3) | st.sampled_from(
    [
        {"period": 4, "from": [0, 1, 3], "values": [0, 2, 1]},
        {"period": 6, "from": [2, 4], "values": [3, 0]},
    ]
)


@st.composite
def _steps(draw, stations):
    count = draw(st.integers(1, 4))
    steps = []
    for index in range(count):
        labels = {
            "id": f"s{index}",
            "phase": "first" if index == 0 or draw(st.booleans()) else None,
        }
        if draw(st.booleans()):
            shares = {f"s{draw(st.integers(0, count - 1))}": 0.3}
            labels["next"] = shares | ({f"s{index + 1}": 0.5} if index + 1 < count else {})
        if draw(st.integers(0, 4)):
            steps.append(
                Visit(
                    draw(st.sampled_from(stations)),
                    draw(times),
                    patience=draw(st.none() | times),
                    **labels,
                )
            )
        else:
            steps.append(Delay(draw(times), **labels))
    return steps


@st.composite
def hospitals(draw, arrivals=arrivals):
    hospital = Hospital()
    stations = [f"station {n}" for n in range(draw(st.integers(1, 3)))]
    for name in stations:
        speed, servers = draw(st.sampled_from([1, 2, 1.7])), draw(staff)
        room = draw(st.sampled_from([{}, {}, {"waiting_room": 0}, {"waiting_room": 2}]))
        hospital.add_station(name, speed=speed, servers=servers, **room)
    for index in range(draw(st.integers(1, 3))):
        hospital.add_pathway(f"path {index}", steps=draw(_steps(stations)), **draw(arrivals))
    hospital.add_norm("waits", within=1, max_breach=0.1)
    hospital.add_norm("span", phases=["first"], within=2, max_breach=0.1, measure="elapsed")
    return hospital


class _NoDates:
    of_hospital = of_station = of_unlimited = staticmethod(dict)

    def of_pathway(self, arrivals, steps):
        return arrivals


class _Dates:
    """The calendar's keys, for a study of 40 hours that crosses the end of a month."""

    def __init__(self, seed):
        self._rng = random.Random(f"dates {seed}")
        self._variation = self._rng.choice([None, 0.3])
        self._has_rate = False

    def of_hospital(self):
        return {"today": "2026-11-30", "until": 40, "daily_variation": self._variation}

    def of_station(self):
        effects = [{"add": n} for n in (-4, -1, 1, 2)] + [{"closed": True}]
        chosen = self._rng.sample(effects, self._rng.randint(0, 2))
        return self._changes(chosen + self._speeds())

    def of_unlimited(self):
        return self._changes(self._speeds())

    def of_pathway(self, arrivals, steps):
        if self._variation and not self._has_rate:  # on which it can act
            arrivals = {"rate": 0.5}
            self._has_rate = True
        waited = self._rng.choice([3, toolkit.Exponential(5)])
        keys = {
            "season": {"Nov": 0.7, "Dec": 1.5},
            "growth": 0.5,
            "changes": {"lull": {"from": 8, "until": 20, "factor": self._rng.choice([0, 2])}},
            "backlog": {"patients": 5, "waited": waited},
            "census": {self._rng.choice(steps).id: 1},
        }
        return arrivals | {key: value for key, value in keys.items() if self._rng.random() < 0.3}

    def _speeds(self):
        return self._rng.choice([[], [{"speed": 0.5}], [{"speed": 2.3}]])

    def _changes(self, effects):
        """They often begin or end as a shift does, and some last for good."""
        changes = {}
        for number, effect in enumerate(effects):
            start = self._rng.choice([0, 1, 3, 8, 9, 12.5, 20, 70 / 3])
            length = self._rng.choice([None, 1, 4, 7, 10.1, 16])
            changes[f"c{number}"] = {"from": start, "until": length and start + length, **effect}
        return {"changes": changes or None}


class _NoFlows:
    units = {}
    of_station = staticmethod(dict)

    def add_diaries(self, hospital, dates):
        pass

    def instead_of(self, step):
        return step

    def tidy(self, hospital, visits):
        pass


class _Flows:
    """Discharge hours and slots. Days have 4 hours, so that a short run sees two weeks."""

    units = {"hours_per_day": 4, "hours_per_week": 20}

    def __init__(self, seed):
        self._rng = random.Random(f"flows {seed}")
        self._diaries = ["x", "y"][: self._rng.randint(0, 2)]

    def add_diaries(self, hospital, dates):
        for name in self._diaries:
            period, at = self._rng.choice([(4, [0, 1, 3]), (2, [1]), ("40 min", [0, "20 min"])])
            places = [self._rng.randint(1, 3), *(self._rng.randint(0, 2) for _ in at[1:])]
            hospital.add_station(
                name,
                slots={"period": period, "at": at, "places": places},
                waiting_room=self._rng.choice([None, None, 0, 2]),
                **dates.of_station(),
            )

    def instead_of(self, step):
        """Sometimes the same step in a diary, unless a later one needs the server that it keeps."""
        if not self._diaries or getattr(step, "keep", False) or self._rng.random() < 0.6:
            return step
        keys = ("id", "phase", "next", "release", "priority", "patience")
        labels = {key: getattr(step, key, None) for key in keys}
        return Visit(self._rng.choice(self._diaries), step.time, **labels)

    def of_station(self):
        if self._rng.random() < 0.5:
            return {}
        opens, closes = self._rng.choice([(1, 1), (0, 0), (2, 3), (0, 4), (3, 3)])
        days = self._rng.choice([None, {"Tue": 0.5, "Fri": 0}])
        return {"discharge": {"from": opens, "until": closes, "days": days}}

    def tidy(self, hospital, visits):
        """Discharge hours are refused at a station that only assists."""
        visited = {
            name for visit in visits for name in (visit.station, *(visit.alternatives or ()))
        }
        for name in hospital.graph.nodes.keys() - visited:
            hospital.graph.nodes[name]["discharge"] = None


def dated_hospitals(seeds, has_flows=False):
    """Each with its seed. Those whose census is at a station that is closed today are left out."""
    for seed in seeds:
        hospital = hospital_with_rules(seed, is_dated=True, has_flows=has_flows)
        try:
            snapshot(hospital)
        except ModelError as error:
            assert "the census puts" in str(error)
        else:
            yield seed, hospital


def hospital_with_rules(seed, is_dated=False, has_flows=False):
    """Mixes every rule of beds and teams with rosters, priorities, patience and waiting rooms.

    If it `is_dated`, the calendar's keys come on top of what the seed gives without them. So
    do discharge hours and slots, if it `has_flows`.
    """
    rng = random.Random(seed)
    dates = _Dates(seed) if is_dated else _NoDates()
    flows = _Flows(seed) if has_flows else _NoFlows()
    is_round = rng.random() < 0.5

    def sometimes(share):
        return rng.random() < share

    def time():
        fixed = rng.choice([0, 0.25, 0.5, 1, 1, 2, 0.1, "20 min"])
        return fixed if is_round or sometimes(0.2) else toolkit.Exponential(rng.choice([0.3, 1]))

    hospital, sizes = Hospital(**dates.of_hospital(), **flows.units), {}
    for name in "abcd"[: rng.randint(1, 4)]:
        sizes[name] = size = rng.randint(1, 4)
        shifts = [rng.randrange(size), size, rng.randint(1, size)]
        roster = {"period": 4, "from": [0, 1, 3], "values": shifts}
        options = {"speed": rng.choice([1, 1, 1.7]), "blocking": sometimes(0.35)}
        options["turnover"] = time() if sometimes(0.25) else None
        options |= flows.of_station()
        if sometimes(0.1):
            hospital.add_station(name, servers="unlimited", **options, **dates.of_unlimited())
            continue
        has_roster = sometimes(0.35)
        hospital.add_station(
            name,
            servers=roster if has_roster else size,
            overtime=has_roster and not shifts[0] and sometimes(0.7),
            waiting_room=rng.choice([None, None, 0, 1, 3]),
            reserved={"servers": 1, "patients": ["p"]} if size > 1 and sometimes(0.25) else None,
            preemptive=sometimes(0.3),
            breakdowns={"every": time() or 3, "lasts": time()} if sometimes(0.2) else None,
            **options,
            **dates.of_station(),
        )

    flows.add_diaries(hospital, dates)

    def steps():
        count, kept = rng.randint(1, 5), []
        for index in range(count):
            labels = {"id": str(index), "phase": "first" if index == 0 else None}
            if sometimes(0.3):
                labels["next"] = {str(rng.randrange(index + 1)): 0.3}
                labels["next"] |= {str(index + 1): 0.5} if index + 1 < count else {}
            labels["release"] = [kept.pop()] if kept and sometimes(0.5) else None
            if sometimes(0.2):
                yield Delay(time(), **labels)
                continue
            own, *others = rng.sample(list(sizes), len(sizes))
            keep = sometimes(0.25) and own not in [*kept, *(labels["release"] or ())]
            kept += [own] * keep
            team = [others.pop() for _ in range(len(others)) if sometimes(0.2)]
            yield Visit(
                own,
                time(),
                also={name: rng.randint(1, max(sizes[name] - 1, 1)) for name in team},
                alternatives=[name for name in others if sometimes(0.2)],
                keep=keep,
                priority=rng.randint(-1, 1) if sometimes(0.3) else None,
                patience=time() if sometimes(0.25) else None,
                **labels,
            )

    visits = []
    for name in "pqr"[: rng.randint(1, 3)]:
        own_steps = [flows.instead_of(step) for step in steps()]
        visits += [step for step in own_steps if isinstance(step, Visit)]
        counts = [2, toolkit.Empirical([0, 1, 3], [2, 1, 1])]
        arrivals = [
            {"rate": 0.5},
            {"gaps": 2},
            {"rate": "6/day", "batch": rng.choice(counts), "backlog": 4},
            {"appointments": {"period": 8, "at": [1, "4 h"], "patients": counts}},
        ]
        start = {"0": 0.7, own_steps[-1].id: 0.3} if own_steps[1:] and sometimes(0.2) else None
        priority = rng.randint(0, 1)
        demand = dates.of_pathway(rng.choice(arrivals), own_steps)
        hospital.add_pathway(name, own_steps, priority=priority, start=start, **demand)
    flows.tidy(hospital, visits)
    hospital.add_norm("waits", within=1, max_breach=0.1)
    hospital.add_norm("span", phases=["first"], within=2, max_breach=0.1, measure="elapsed")
    return hospital


def with_other_ways(hospital, seed):
    """Most visits outside loops get a way to a later step, or to a delay that only they reach."""
    rng = random.Random(f"ways {seed}")
    for pathway in hospital.pathways.values():
        steps = pathway.steps
        if steps[-1].next is None:
            steps[-1] = dataclasses.replace(steps[-1], next={})
        steps.append(Delay(rng.choice([0, 1]), id=str(len(steps)), phase="first"))
        steps[-2] = dataclasses.replace(steps[-2], next={**steps[-2].next, steps[-1].id: 0})
        for index, step in enumerate(steps):
            backs = [int(target) for later in steps[index:] for target in later.next or ()]
            if not isinstance(step, Visit) or min(backs, default=99) <= index or rng.random() < 0.2:
                continue
            patience = step.patience
            if hospital.graph.nodes[step.station].get("waiting_room") is None:
                patience = rng.choice([0, 0.25, 1, toolkit.Exponential(0.5)])
            other = rng.choice(steps[index + 1 :]).id
            steps[index] = dataclasses.replace(step, otherwise=other, patience=patience)
    hospital.add_norm("stay", phases=["first"], measure="stay", within=2, max_breach=0.1)
    hospital.add_norm("list", measure="list", within=1, max_breach=0.1)
    return hospital
