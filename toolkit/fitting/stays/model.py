"""The model that a log of stays gives: so many beds at each station, on the calendar."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.options import Account
from toolkit.files.logs.times import has_dates_only
from toolkit.files.logs.visits import Visits
from toolkit.fitting.demand import Demand, History
from toolkit.fitting.drift import has_true_dates, warn_of_drift
from toolkit.fitting.result import Fitted, StationFit
from toolkit.fitting.stays.busy_days import fit_busy_days
from toolkit.fitting.stays.check import report, self_check
from toolkit.fitting.stays.occupancy import in_use_at, time_at_levels
from toolkit.fitting.stays.pathways import PathwayFitter
from toolkit.fitting.stays.spells import DAY, FROM_MONDAY, WEEK, read_spells, spans
from toolkit.fitting.stays.window import Window, window_of
from toolkit.model import limits
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import ratio
from toolkit.progress import Progress

_NAMED_UNITS = re.compile(r"\b(bed|room|chair|cubicle|theatre|bay|desk|nurse|doctor)s?\b")
_OVERNIGHT = 12  # hours, from which a place is called a bed
_SPARE_DEVIATIONS = 2
# A station was often full if this share of stays had to wait, or of the time all was taken.
_OFTEN = 0.05
_FEWEST_TO_TELL = 100
# Shares of the log's length, from which its edges matter to the mean stay.
_NOTABLE_STAY, _LONG_STAY = 0.03, 0.1


def fit_stays(visits: Visits, account: Account, progress: Progress) -> Fitted:
    stays, shift = read_spells(visits, account), FROM_MONDAY * visits.is_calendar
    spells, is_dated = spans(stays), has_dates_only(stays["start"].to_numpy())
    stated = visits.period and (visits.period[0] + shift, visits.period[1] + shift)
    window = window_of(spells, stated or None, is_dated)
    weights = window.weights(spells)
    if not weights.any():
        raise ModelError("none of its stays lies within the period that was given")
    stays = stays.assign(weight=weights[stays["spell"]])
    _say_edges(spells, window, shift, account)
    if is_dated and (day_cases := int((stays["end"] == stays["start"]).sum())):
        account.doubts.append(
            f"The log has dates only, so the {day_cases:,} stays that end on the day they began "
            "take no time in the model. It counts the beds in use at midnight."
        )

    hospital, fitter = Hospital(visits.options.name), PathwayFitter(stays, window)
    counted = dict(list(stays[stays["weight"] > 0].groupby("station", observed=True)))
    for name, rows in counted.items():
        options: dict[str, Any] = {"plan": "servers"} | fitter.station_options(name)
        hospital.add_station(name, unit=_unit(name, rows), **options)
    pathways = {}
    for name, arguments in fitter.pathways():
        progress.show("fitting")
        pathways[name] = arguments
    account.assumptions += fitter.in_words()
    demand = _add_pathways(hospital, pathways, window, has_true_dates(visits), account)
    if not demand.shows_seasons:
        moments = window.moments(spells)
        warn_of_drift(moments, weights, window.start, window.end, WEEK, "Demand goes", account)
    at_station = dict(list(stays.groupby("station", observed=True)))
    loads, visit_rates = fitter.demand(snapshot(hospital))
    for name, load in zip(counted, loads.tolist(), strict=True):
        if "servers" not in fitter.station_options(name):
            servers = _servers(name, at_station[name], load, window, account)
            hospital.graph.nodes[name]["servers"] = servers

    progress.show("checking the fit")
    checks = self_check(hospital, stays, window, demand, account)
    report(checks, account)
    if demand.is_dated or demand.has_closed_days:
        as_logged = demand.as_logged(hospital, window.period.start, window.period.stop)
        loads, visit_rates = fitter.demand(snapshot(as_logged))
    means = ratio(loads, visit_rates).tolist()
    stations = {}
    for (name, rows), mean, load in zip(counted.items(), means, loads.tolist(), strict=True):
        lengths = rows["end"] - rows["start"]
        mean = mean if rows["is_open"].any() else np.average(lengths, weights=rows["weight"])
        in_log = rows["weight"].sum() * mean / window.length
        stations[name] = StationFit(
            len(at_station[name]), float(mean), float(in_log), load, checks[name]
        )
    return Fitted(hospital, visits.table["patient"].nunique(), window.length, stations)


def _add_pathways(
    hospital: Hospital,
    pathways: dict[str, dict[str, Any]],
    window: Window,
    has_dates: bool,
    account: Account,
) -> Demand:
    """With the seasons and the busy days that they share."""
    arrivals = {name: arguments.pop("arrivals") for name, arguments in pathways.items()}
    histories = {}
    for name, own in arrivals.items():
        ward = pathways[name]["steps"][0].station
        group = pathways[name]["group"]
        all_bands = name.partition(", from ")[0]
        kinds = (("ward", ward), ("group", group), ("both", ward, group), all_bands)
        histories[name] = History(own.times, np.array(own.window.closed, int), kinds)
    demand = Demand(histories, window.days, window.period, has_dates)
    variation, arrivals = fit_busy_days(arrivals, demand)
    hospital.today = demand.today
    hospital.daily_variation = variation or None
    for name, arguments in pathways.items():
        written = arrivals[name].written(demand.level(name))
        hospital.add_pathway(name, **arguments, **written, **demand.keys(name))
    if in_batches := [name for name, own in arrivals.items() if own.batch]:
        account.assumptions.append(f"Patients{demand.of(in_batches)} come in batches.")
    if variation:
        account.assumptions.append(
            f"Some days are busier than chance explains: each day's rates vary by {variation:.0%}."
        )
    demand.explain_closed_days(account)
    demand.explain(account)
    return demand


def _say_edges(spells: pd.DataFrame, window: Window, shift: float, account: Account) -> None:
    dates = [
        np.datetime64(int((time - shift) // DAY), "D") for time in (window.start, window.end - 1e-6)
    ]
    when = f"from {dates[0]} to {dates[1]}" if shift else f"in {window.length:,.1f} hours"
    stay = (spells["departure"] - spells["arrival"]).mean() / window.length
    is_notable = stay > _NOTABLE_STAY or window.has_earlier != window.has_later
    who = f"has the patients who {window.who}" if is_notable else "has the stays"
    account.assumptions.append(f"The log {who} {when}. If it covers other dates, give --period.")
    if still_in := int(spells["is_open"].sum()):
        account.assumptions.append(
            f"{still_in:,} patients had not left. Their stays count as at least as long as they "
            "had been in."
        )
    if window.length < 2 * WEEK:
        account.warnings.append(
            "The log covers under two weeks, so its rates are very uncertain, and it cannot show "
            "a weekly cycle."
        )
    is_cut = still_in or not (window.has_earlier or window.has_later)
    if is_cut and stay > (_LONG_STAY if still_in else _NOTABLE_STAY):
        account.doubts.append(
            "The log is too short to show its longest stays whole. The fit allows for that, but "
            "the mean stay is less sure than the rates. Export a longer period, or all who left."
        )


def _unit(name: str, rows: pd.DataFrame) -> str:
    if named := _NAMED_UNITS.search(name.casefold()):
        return f"{named[1]}s"
    is_ward = (rows["end"] - rows["start"]).mean() >= _OVERNIGHT or "ward" in name.casefold()
    return "beds" if is_ward else "places"


def _servers(name: str, rows: pd.DataFrame, load: float, window: Window, account: Account) -> int:
    """The most that were in use, unless the log's edges hide that, or a queue shows the limit."""
    start, end = rows["start"].to_numpy(), rows["end"].to_numpy()
    in_use, waited = in_use_at(start, end, start), (rows["reached"] < start - 1e-6).to_numpy()
    most = max(int(in_use.max()), 1)
    if waited.mean() > _OFTEN:
        usual = np.bincount(in_use[waited])
        most = int(usual.argmax()) if usual.max() > 0.8 * usual.sum() else most
    elif len(rows) >= _FEWEST_TO_TELL and most > 1:
        times = time_at_levels(start, end, window.start, window.end)
        if (full := times[most:].sum() / times.sum()) > _OFTEN and np.ptp(end - start) > 1e-6:
            account.doubts.append(
                f"At {name!r} all {most} were in use {full:.0%} of the time. Whoever was turned "
                "away or kept waiting then is not in the log, so demand may be higher than fitted."
            )
    if most <= load or (end - start).mean() > _LONG_STAY * window.length:
        most = max(most, math.ceil(load + _SPARE_DEVIATIONS * math.sqrt(load)))
    return min(most, limits.SERVERS_AT_STATION)
