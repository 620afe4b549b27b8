"""Problems in whole numbers, with answers that are known another way."""

import itertools

import numpy as np

from caretwin_models import emergency_department
from toolkit import CaretwinError, Exponential, Gamma, Hospital, Lognormal, Simulation, Visit

# An emergency department's arrivals in each hour of the day.
ED_HOURS = [4, 3, 2.5, 2, 2, 2, 2.5, 4, 6.5, 9, 10.5, 11]
ED_HOURS += [10.5, 10, 9.5, 9, 9, 9, 9, 8.5, 8, 7, 6, 5]
SHIFTS = [(0, 8), (8, 8), (12, 8), (16, 8), (6, 4), (10, 4), (18, 4)]
# By uniformisation, with every cheaper roster ruled out.
LEAST_HOURS = {None: 124, "1 hour": 140}


def daily_shifts(each=None):
    hospital = Hospital("Emergency doctors")
    shifts = {f"at {at}": {"from": f"{at:02}:00", "length": hours} for at, hours in SHIFTS}
    hospital.add_station("doctor", unit="doctors", shifts=shifts)
    rate = {"period": "1 day", "from": list(range(24)), "values": ED_HOURS}
    hospital.add_pathway("all", [Visit("doctor", Exponential("30 min"))], rate=rate)
    hospital.add_norm("soon", within="30 min", max_breach=0.05, each=each)
    return hospital


def weekly_shifts():
    """The ready-made department, with 21 shifts a week at each of three stations."""
    hospital = emergency_department()
    days, starts = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"), ("07:00", "15:00", "23:00")
    shifts = {
        f"{day} {start}": {"from": start, "length": "8 h", "days": [day], "staff": 3}
        for day, start in itertools.product(days, starts)
    }
    for name, node in hospital.graph.nodes.data():
        has_shifts = name in ("triage", "doctor", "nurse")
        node.update(
            {"servers": 1, "shifts": shifts, "plan": "shifts"} if has_shifts else {"plan": "fixed"}
        )
    return hospital


def with_one_fewer(hospital):
    """A copy for each staffed shift, with one person taken off it."""
    for station, shifts in hospital.graph.nodes.data("shifts"):
        for name, shift in (shifts or {}).items():
            if shift["staff"]:
                fewer = hospital.copy()
                fewer.graph.nodes[station]["shifts"] = shifts | {
                    name: shift | {"staff": shift["staff"] - 1}
                }
                yield fewer


def check_roster(hospital):
    """On fresh patients, and about as many as the weekly roster's certificate has."""
    simulation = Simulation(hospital, seed=7, workers=1, progress=False)
    norms = simulation.run("10 years", replications=2).norms.values()
    verdicts = {norm.verdict for norm in norms}
    return "fails" if "no" in verdicts else "passes" if verdicts == {"yes"} else "within the margin"


def small_network(seed):
    """Two or three stations with blocking, a team or losses, by the seed's remainder."""
    rng, kind = np.random.default_rng(seed), ("blocking", "teams", "losses")[seed % 3]
    hospital, names = Hospital(f"{kind} {seed}"), "abc"[: rng.integers(2, 4)]
    for name in names:
        options = {"blocking": kind == "blocking" and name != names[-1]}
        if kind == "losses" and (name == "a" or rng.random() < 0.5):
            options["waiting_room"] = int(rng.integers(2))
        hospital.add_station(name, unit="beds", cost=round(rng.uniform(1, 3), 1), **options)
    steps = [
        Visit(
            name,
            Gamma(rng.uniform(0.5, 2), scv=rng.choice([0.5, 1])),
            also=["b"] if kind == "teams" and name == "a" else None,
        )
        for name in names
    ]
    hospital.add_pathway("through", steps, rate=rng.uniform(0.8, 2))
    hospital.add_pathway("direct", [Visit(names[-1], Exponential(1))], rate=rng.uniform(0.2, 1))
    hospital.add_norm(
        "through",
        patients=["through"],
        within=rng.uniform(0.5, 2),
        max_breach=rng.uniform(0.08, 0.25),
    )
    hospital.add_norm("direct", patients=["direct"], within=0.5, max_breach=rng.uniform(0.03, 0.1))
    return hospital


def cheaper_by_brute_force(plan):
    """Every allocation that costs less than the plan and seems to meet the norms in a long run."""
    hospital, found = plan.hospital.copy(), []
    nodes = list(hospital.graph.nodes.values())
    prices = np.array([node["cost"] for node in nodes])
    for servers in itertools.product(*(range(1, int(plan.cost / price) + 1) for price in prices)):
        if prices @ servers < plan.cost - 1e-9:
            for node, count in zip(nodes, servers, strict=True):
                node["servers"] = count
            if all(_may_meet(hospital, *run) for run in ((400, 2.2), (6000, 1.3), (4e5, 1))):
                found.append(servers)
    return found


def _may_meet(hospital, horizon, highest_ratio):
    try:
        run = Simulation(hospital, seed=7, progress=False).run(horizon, warmup=0, replications=1)
    except CaretwinError:
        return False
    return all(norm.breach.mean <= highest_ratio * norm.max_breach for norm in run.norms.values())


def small_unit(seed):
    """One or two stations in whole numbers, with a peak, batches or bookings by the seed."""
    rng = np.random.default_rng(seed)
    hospital = Hospital(f"Unit {seed}")
    steps = []
    for name in "ab"[: rng.integers(1, 3)]:
        hospital.add_station(name, unit="places")
        steps.append(Visit(name, Gamma(rng.uniform(0.5, 6), scv=rng.choice([0.1, 0.5, 1.5]))))
    peak = {
        "period": "1 day",
        "from": [7, int(rng.integers(9, 17))],
        "values": [rng.uniform(2, 9), 0.2],
    }
    booked = {"period": "1 day", "at": [8, 10, 13], "patients": int(rng.integers(2, 12))}
    arrivals = (
        {"rate": peak},
        {"rate": rng.uniform(0.2, 1), "batch": int(rng.integers(2, 7))},
        {"appointments": booked},
    )
    hospital.add_pathway("planned", steps, **arrivals[seed % 3])
    hospital.add_pathway("walk-in", steps[-1:], rate=rng.uniform(0.1, 1))
    hospital.add_norm(
        "soon", within=rng.uniform(0.1, 1.5), max_breach=rng.choice([0.02, 0.05, 0.1])
    )
    return hospital


def stations_with_one_to_spare(plan):
    """Those without one of whose servers every breach is still under 90% of its limit."""
    found = []
    for name, station in plan.stations.items():
        fewer = plan.hospital.copy()
        fewer.graph.nodes[name]["servers"] = station.servers - 1
        if _may_meet(fewer, 2e4, 1.5) and _may_meet(fewer, 2e6, 0.9):
            found.append(name)
    return found


def ring_of_wards(count=30):
    """Like wards that overflow into the next two, and block while rehabilitation is full."""
    hospital = Hospital("A ring of wards", time_unit="day")
    for ward in range(count):
        hospital.add_station(f"w{ward}", servers=32, unit="beds", blocking=True)
    hospital.add_station("rehab", servers=4 * count, unit="beds")
    for ward in range(count):
        others = [f"w{(ward + step) % count}" for step in (1, 2)]
        stay = Visit(
            f"w{ward}", Lognormal(5, scv=1), alternatives=others, phase="bed", next={"rehab": 0.05}
        )
        steps = [stay, Visit("rehab", Exponential(10), id="rehab")]
        hospital.add_pathway(f"p{ward}", steps, rate=5.7)
    hospital.add_norm("a bed", within="4 h", max_breach=0.05, phases=["bed"])
    return hospital
