"""The fit checks itself: its model is simulated, cut off as the log is, and measured alike.

The simulated logs show what chance does. A model with a season, growth or closed days is run
over the log's own dates. Beside the occupancy, the check compares what a plan will be asked for:
the beds that each log needs when it is replayed.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from toolkit.files.logs.options import Account
from toolkit.fitting.days import date_of
from toolkit.fitting.demand import Demand
from toolkit.fitting.result import NOT_REPRODUCED, Check, Figures
from toolkit.fitting.stays.arrivals import CALENDAR
from toolkit.fitting.stays.causes import Log, likely_causes
from toolkit.fitting.stays.occupancy import bed_hours, time_at_levels
from toolkit.fitting.stays.replay import Replay, beds_needed
from toolkit.fitting.stays.spells import DAY, WEEK, spans
from toolkit.fitting.stays.window import Window
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import ratio
from toolkit.simulation.simulation import Simulation
from toolkit.tables import figure

# A dozen logs show what chance does. Small ones get more, to know the model's beds to about one.
_FEWEST_LOGS, _MOST_LOGS = 12, 48
# Stays in all: what takes a few tenths of a second, and the most that memory should hold.
_CHEAP_STAYS, _MOST_STAYS = 100_000, 300_000
# A difference counts beyond this share, and beyond so many standard deviations: more for the
# hours, since there are many of them.
_NOTABLE, _CLEARLY, _CLEARLY_BY_HOUR = 0.1, 3.5, 5
_MOST_EXCESS = 1.5  # a dated log is checked whole if that takes at most so many times as much
_LONG_STAY = 0.99  # the quantile that says for how long an edge of the log lacks patients
_LEAD = 4  # such stays pass before the first simulated log begins
# Beds differ if by more than this share and more than one, which is as close as a plan can be held.
_NOTABLE_BEDS = 0.04
_CLEARLY_IN_BEDS = 3  # standard deviations; a smaller difference still gets a milder warning
# Hours that a patient may wait in the replay, as usual norms have it.
_WITHIN_ON_A_WARD, _WITHIN_ELSEWHERE = 4.0, 0.25


def self_check(
    hospital: Hospital, stays: pd.DataFrame, window: Window, demand: Demand, account: Account
) -> dict[str, Check]:
    spells = spans(stays)
    long_stay = float((spells["departure"] - spells["arrival"]).quantile(_LONG_STAY))
    flow = snapshot(hospital).step_flow.sum()
    affordable = WEEK * math.ceil(_MOST_STAYS / _FEWEST_LOGS / flow / WEEK)
    lead = WEEK * math.ceil(_LEAD * long_stay / WEEK + 1)
    count = int(np.clip(_CHEAP_STAYS / flow / (lead + window.length), _FEWEST_LOGS, _MOST_LOGS))
    window = replace(window, closed=())
    if demand.is_dated or demand.has_closed_days:
        if _MOST_EXCESS * affordable < len(window.days) * DAY:
            window = _busiest(window, demand, affordable // DAY)
            stays = _shown(stays, window)
            account.assumptions.append(
                f"The check is of the {affordable // WEEK} weeks in which the model is busiest"
                + (f", from {date_of(window.period.start)}." if demand.is_dated else ".")
            )
        runs = _on_its_dates(hospital, window, demand, lead, count)
    else:
        alike = replace(window, end=window.start + min(window.length, affordable))
        runs = _in_the_long_run(hospital, alike, lead, count)
    length = runs[0][1].length
    margin = min(long_stay, length / 3)
    # Shorter logs than the real one vary more. The model's own mean is known only so well.
    spread = math.sqrt(length / window.length + 1 / count)
    logs = _by_station([(stays, window), *((_shown(*run), run[1]) for run in runs)])
    uncut = _by_station(runs)
    return {name: _checked(logs[name], uncut[name], margin, spread) for name in hospital.graph}


def report(checks: dict[str, Check], account: Account) -> None:
    by_chance = []
    for name, check in checks.items():
        if check.differences:
            cause = (
                f"The likely cause is that {', and that '.join(check.causes)}."
                if check.causes
                else "The arrivals and the lengths show no cause; the report may."
            )
            account.doubts.append(
                f"{NOT_REPRODUCED} at {name!r}: {'; '.join(check.differences)}. {cause} Do not "
                "plan on it before you have allowed for that."
            )
        elif _beds_differ(check.log, check.model):
            by_chance.append(
                f"{check.log.servers_needed} at {name!r}, where the model needs "
                f"{check.model.servers_needed}"
            )
    if by_chance:
        account.warnings.append(
            f"A replay of the log needs {'; '.join(by_chance)}. Chance can explain that: logs of "
            "this length differ as much, and the model allows for the bad ones among them."
        )


def _busiest(window: Window, demand: Demand, days: int) -> Window:
    """Chosen by the model, since the log's own busiest days are partly so by chance."""
    expected = np.sum([demand.expected(name) for name in demand.counts], axis=0)
    first = demand.days[np.convolve(expected, np.ones(days), "valid").argmax()]
    return Window(float(DAY * first), float(DAY * (first + days)), False, True)


def _in_the_long_run(hospital: Hospital, window: Window, lead: float, count: int) -> list[Log]:
    """Pieces of one run, each with its own window, and with the `lead` before that."""
    spacing = WEEK * math.ceil(window.length / WEEK + 1)
    records = _records(hospital, lead + count * spacing + WEEK, 1)
    runs = []
    for start in lead + window.start % WEEK + spacing * np.arange(count):
        alike = replace(window, start=start, end=start + window.length)
        runs.append(
            (_stays(records[records["arrival"].between(start - lead, alike.end)], 0), alike)
        )
    return runs


def _on_its_dates(
    hospital: Hospital, window: Window, demand: Demand, lead: float, count: int
) -> list[Log]:
    first = window.period.start - int(lead // DAY)
    records = _records(demand.as_logged(hospital, first, window.period.stop), None, count)
    runs = (records[records["replication"] == number] for number in range(count))
    return [(_stays(run, DAY * first), window) for run in runs]


def _records(hospital: Hospital, horizon: float | None, replications: int) -> pd.DataFrame:
    simulation = Simulation(hospital, progress=False)
    result = simulation.run(horizon, warmup=0, replications=replications, records=True)
    return result.records.dropna(subset=["station", "ended"])


def _stays(records: pd.DataFrame, time_zero: float) -> pd.DataFrame:
    is_first = records["patient"].diff() != 0
    return records[["station"]].assign(
        reached=records["reached"] + time_zero,
        start=records["started"] + time_zero,
        end=records["released"].fillna(records["ended"]) + time_zero,
        is_first=is_first,
        spell=is_first.cumsum() - 1,
        is_open=False,
    )


def _shown(stays: pd.DataFrame, window: Window) -> pd.DataFrame:
    return stays[window.shows(spans(stays)).to_numpy()[stays["spell"]]]


def _by_station(logs: list[Log]) -> dict[str, list[Log]]:
    found: dict[str, list[Log]] = {}
    for stays, window in logs:
        for name, rows in stays.groupby("station", observed=False):
            found.setdefault(name, []).append((rows, window))
    return found


def _checked(logs: list[Log], uncut: list[Log], margin: float, spread: float) -> Check:
    """Of one station. The first of `logs` is the real one.

    A log may start with empty beds, so it is judged against logs that were cut off alike. The
    model's beds are those of the `uncut` runs together, which is what a plan goes by.
    """
    stays, window = logs[0]
    is_ward = (stays["end"] - stays["start"]).mean() >= DAY
    within = _WITHIN_ON_A_WARD if is_ward else _WITHIN_ELSEWHERE
    log, *simulated = (
        replace(
            _measured(rows, own, margin, window.length / own.length),
            servers_needed=beds_needed([Replay(rows, own, within)]),
        )
        for rows, own in logs
    )
    needed = beds_needed([Replay(rows, own, within) for rows, own in uncut])
    model = replace(_pooled(simulated), servers_needed=needed)
    differences = _differences(log, model, simulated, spread)
    causes = likely_causes(logs) if differences else []
    return Check(log, model, differences, within, causes)


def _inner(window: Window, margin: float) -> Window:
    """Without a `margin` at an edge where patients are missing."""
    opens = window.start if window.has_earlier else window.start + margin
    closes = window.end if window.has_later else window.end - margin
    return replace(window, start=opens, end=closes)


def _measured(stays: pd.DataFrame, window: Window, margin: float, times: float) -> Figures:
    inner = _inner(window, margin)
    exposure = inner.exposure()
    start, end = (stays[key].to_numpy().clip(inner.start, inner.end) for key in ("start", "end"))
    shares = time_at_levels(start, end, inner.start, inner.end) / inner.length
    by_hour = ratio(bed_hours(start, end), exposure * (exposure > 1e-6), np.nan)
    is_inside = (stays["end"] >= window.start) & (stays["start"] < window.end)
    return Figures(
        visits=times * float(is_inside.sum()),
        occupancy=float(shares @ np.arange(len(shares))),
        occupancy_95=float(np.searchsorted(shares.cumsum(), 0.95)),
        by_hour=by_hour.round(4).tolist(),
        shares=shares.tolist(),
    )


def _pooled(simulated: list[Figures]) -> Figures:
    levels = max(len(figures.shares) for figures in simulated)
    shares = np.mean([np.pad(x.shares, (0, levels - len(x.shares))) for x in simulated], axis=0)
    return Figures(
        visits=float(_each(simulated, "visits").mean()),
        occupancy=float(_each(simulated, "occupancy").mean()),
        occupancy_95=float(np.searchsorted(shares.cumsum(), 0.95)),
        by_hour=_each(simulated, "by_hour").mean(axis=0).tolist(),
        shares=shares.tolist(),
    )


def _each(simulated: list[Figures], key: str) -> np.ndarray:
    return np.array([getattr(figures, key) for figures in simulated])


def _beds_differ(log: Figures, model: Figures) -> bool:
    gap = abs(log.servers_needed - model.servers_needed)
    return gap > max(_NOTABLE_BEDS * log.servers_needed, 1)


def _differences(
    log: Figures, model: Figures, simulated: list[Figures], spread: float
) -> list[str]:
    differences = []
    needs = _each(simulated, "servers_needed")
    chance = _CLEARLY_IN_BEDS * spread * needs.std(ddof=1)
    if _beds_differ(log, model) and abs(log.servers_needed - needs.mean()) > chance:
        differences.append(
            f"a replay of the log needs {log.servers_needed} and the model needs "
            f"{model.servers_needed}"
        )
    for key, words, step in (
        ("visits", "the number of stays", 1),
        ("occupancy", "the mean in use", 0),
        ("occupancy_95", "the 95th percentile of the number in use", 1),
    ):
        seen, modelled = getattr(log, key), getattr(model, key)
        chance = _CLEARLY * spread * _each(simulated, key).std(ddof=1)
        if abs(seen - modelled) > max(_NOTABLE * seen, chance, step, 1e-6):
            differences.append(
                f"{words} is {figure(seen)} in the log and {figure(modelled)} in the model"
            )
    return differences + _by_hour(log, _each(simulated, "by_hour"), spread)


def _by_hour(log: Figures, simulated: np.ndarray, spread: float) -> list[str]:
    """The hour that differs most clearly, over the day or else over the week."""
    weekly = np.ma.masked_invalid([log.by_hour, *simulated])
    for period, hours in ((DAY, weekly.reshape(len(weekly), -1, DAY).mean(axis=1)), (WEEK, weekly)):
        seen, modelled, variance = hours[0], hours[1:].mean(axis=0), hours[1:].var(axis=0, ddof=1)
        chance = _CLEARLY_BY_HOUR * spread * np.sqrt(np.maximum(variance, variance.mean()))
        allowed = np.maximum(chance, _NOTABLE * np.maximum(seen, log.occupancy) + 1e-6)
        excess = np.ma.filled(abs(seen - modelled) / allowed, 0.0)
        if excess[hour := int(excess.argmax())] > 1:
            return [
                f"at {CALENDAR.clock(hour, period)} the mean in use is {figure(seen[hour])} in the "
                f"log and {figure(modelled[hour])} in the model"
            ]
    return []
