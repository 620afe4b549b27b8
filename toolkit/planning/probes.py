"""Finds out what a custom model does with its capacities, before a search relies on that.

Pilot runs try the planned stations at a usual utilisation, whatever their present capacities, and
then overloaded. Components that behave differently in the two respond to their queues. A station
whose planned quantity changes nothing in a run cannot be planned at all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.planning.space import Space
from toolkit.planning.workload import USUAL_UTILISATION
from toolkit.simulation.pilots import custom_pilot, piloted, with_known_work
from toolkit.simulation.run import RunSpec
from toolkit.simulation.workers import Workers

# A search looks no further down than components that cope with this much would allow.
_OVERLOAD = 2.0
# Enough for long queues, and for a station's load to some 2%.
_OVERLOAD_STEPS = 8_000
# Loads that differ by this share between the two pilots do so by more than chance.
_RESPONSE = 0.08
# Any station that matters is visited in so many steps.
_COMPARISON_STEPS = 3_000


def probed_space(base: RunSpec, workers: Workers) -> Space:
    given = base.network
    if not given.is_custom:
        return Space(given, np.ones(len(given.stations)))
    base = with_known_work(base, workers)
    usual = _at_utilisation(base, USUAL_UTILISATION)
    inert = [at for at in range(len(given.stations)) if _is_inert(usual, at, workers)]
    if inert:
        base = replace(base, network=_with_fixed(base.network, inert))
        usual = _at_utilisation(base, USUAL_UTILISATION)
    seen = piloted(usual, workers)
    network = seen.network.with_capacity(given.speed, given.servers)
    faults = [_why_inert(given, at) for at in inert]
    if not (network.step_flow.any() and _is_planned(network).any()):
        return Space(network, seen.queue_factor, faults=faults)

    overloaded = _at_utilisation(base, _OVERLOAD)
    strained = piloted(overloaded, workers, _OVERLOAD_STEPS)
    factor = strained.queue_factor * ratio(strained.network.load, network.load, 1.0)
    responds = _is_planned(network) & ~np.isclose(factor, seen.queue_factor, rtol=_RESPONSE)
    least = np.where(responds, np.minimum(factor, seen.queue_factor), seen.queue_factor)
    return Space(network, least, bool(responds.any()), faults)


def _is_planned(network: Network) -> np.ndarray:
    return np.array([station.plan != "fixed" for station in network.stations])


def _at_utilisation(spec: RunSpec, utilisation: float) -> RunSpec:
    """Stations with rosters or rules keep their servers, since their load is not all they need."""
    network = spec.network
    plans = np.array([station.plan for station in network.stations])
    capacity = network.claimed * network.speed / utilisation
    # A station that only a hook sends patients to has no load yet, and keeps what it has.
    capacity = np.where(network.load > 1e-4 * network.capacity, capacity, network.capacity)
    is_plain = ~network.has_rules & ~network.setting("roster")
    speed = np.where(plans == "speed", capacity / network.mean_servers, network.speed)
    is_counted = (plans == "servers") & is_plain
    servers = np.where(is_counted, np.ceil(capacity / network.speed), network.servers)
    return replace(spec, network=network.with_capacity(speed, servers))


def _is_inert(spec: RunSpec, at: int, workers: Workers) -> bool:
    """Whether its patients' times stay the same when its planned quantity changes."""
    network = spec.network
    station = network.stations[at]
    if not station.component or station.plan not in ("speed", "servers"):
        return False
    speed, servers = network.speed.copy(), network.servers.copy()
    if station.plan == "speed":
        speed[at] /= 2
    else:
        servers[at] += 1 if servers[at] <= network.fewest_servers[at] else -1
    other = replace(spec, network=network.with_capacity(speed, servers))
    first, second = (custom_pilot(run, workers, _COMPARISON_STEPS)[0] for run in (spec, other))
    visits = first[first["station"] == at]
    # More servers change nothing where nobody waits.
    could_tell = station.plan == "speed" or (visits["started"] > visits["reached"]).any()
    return bool(len(visits) and could_tell and np.array_equal(first["ended"], second["ended"]))


def _with_fixed(network: Network, fixed: list[int]) -> Network:
    stations = [
        replace(s, plan="fixed") if n in fixed else s for n, s in enumerate(network.stations)
    ]
    return replace(network, stations=tuple(stations))


def _why_inert(network: Network, at: int) -> str:
    station = network.stations[at]
    return (
        f"The planned {station.plan} of station {station.name!r} changes nothing in the "
        f"simulation, because its component does not use self.{station.plan}. It keeps what it "
        'has, and the plan is not certified. Mend the component, or give it plan = "fixed".'
    )
