"""The model that a log of appointments gives: one server at each station, with its speed."""

from __future__ import annotations

import math
from typing import Any

from toolkit.files.logs.options import Account, Options
from toolkit.files.logs.visits import Visits
from toolkit.fitting.appointments.check import check_hours
from toolkit.fitting.appointments.journeys import trace
from toolkit.fitting.appointments.pathways import PathwayFitter
from toolkit.fitting.appointments.period import period_of, within_period
from toolkit.fitting.drift import has_true_dates, warn_of_drift
from toolkit.fitting.result import Fitted, StationFit
from toolkit.model.hospital import Hospital, snapshot

STARTING_UTILISATION = 0.85


def fit_appointments(visits: Visits, account: Account) -> Fitted:
    options, visits = visits.options, within_period(visits, account)
    period = period_of(visits, options, account)
    journeys = trace(visits.table, period)
    fitter = PathwayFitter(journeys, period)

    demand = fitter.demand(has_true_dates(visits))
    loads = (fitter.hours / period.working_hours).tolist()
    hospital = _hospital(options, fitter.stations, fitter.pathways(demand), demand.today)
    average = network = snapshot(hospital)
    if demand.is_dated:
        pathways = fitter.pathways(demand, at_average=True)
        average = snapshot(_hospital(options, fitter.stations, pathways, None))
    for name, load in zip(fitter.stations, network.load if demand.is_dated else loads, strict=True):
        hospital.graph.nodes[name]["speed"] = _starting_speed(load)
    demand.explain(account)

    regular = [name for name, p in hospital.pathways.items() if p.gaps and p.gaps.scv < 1]
    if regular and not journeys.knows_referrals:
        account.doubts.append(
            f"Patients of {', '.join(map(repr, regular))} start more regularly than at random. A "
            "full agenda causes that too, and a plan would then be too small. Unless referrals "
            "really are regular, set the scv of those gaps to 1."
        )
    if journeys.is_cut_short:
        account.warnings.append(
            "Some journeys last over a third of the log, so routes may be cut short. The loads are "
            "not affected, but a longer export would give truer pathways."
        )
    for name, stretch in zip(fitter.stations, fitter.stretch, strict=True):
        if abs(stretch - 1) > 0.02:
            account.warnings.append(
                f"To give the log's load, lengths at {name!r} are scaled by {stretch:.2f}."
            )
    if not demand.shows_seasons:
        times, lengths = (visits.table[key] for key in ("time", "length"))
        warn_of_drift(times, lengths, period.start, period.end, period.week, "Work goes", account)
    needed = check_hours(visits.table, period, average, demand, account)
    means = (fitter.hours / fitter.visits).tolist()
    figures = zip(fitter.visits.tolist(), means, loads, average.load.tolist(), strict=True)
    stations = {
        name: StationFit(*row, hours_needed=needed.get(name))
        for name, row in zip(fitter.stations, figures, strict=True)
    }
    return Fitted(hospital, len(journeys.first), period.working_hours, stations)


def _hospital(
    options: Options, stations: list[str], pathways: dict[str, dict[str, Any]], today: Any
) -> Hospital:
    clock: dict[str, Any] = {
        "hours_per_day": options.hours_per_day,
        "hours_per_week": options.hours_per_week,
    }
    hospital = Hospital(options.name, time_unit="hour", today=today, **clock)
    for name in stations:
        hospital.add_station(name)
    for name, arguments in pathways.items():
        hospital.add_pathway(name, **arguments)
    return hospital


def _starting_speed(load: float) -> float:
    if not load:
        return 1.0
    step = 10 ** (math.floor(math.log10(load / STARTING_UTILISATION)) - 2)
    return float(f"{math.ceil(load / STARTING_UTILISATION / step) * step:.3g}")
