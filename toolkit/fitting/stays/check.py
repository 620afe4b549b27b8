"""The fit checks itself: its model is simulated, cut off as the log is, and measured alike."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from toolkit.fitting.result import Check, Figures
from toolkit.fitting.stays.arrivals import CALENDAR
from toolkit.fitting.stays.occupancy import bed_hours, time_at_levels
from toolkit.fitting.stays.spells import DAY, WEEK, spans
from toolkit.fitting.stays.window import Window
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import ratio
from toolkit.simulation.simulation import Simulation
from toolkit.tables import figure

# So many logs are simulated, to know what chance does, with at most so many stays in all.
_LOGS, _MOST_STAYS = 12, 300_000
# A difference counts beyond this share, and beyond so many standard deviations: more for the
# hours, since there are many of them.
_NOTABLE, _CLEARLY, _CLEARLY_BY_HOUR = 0.1, 3.5, 5
_LONG_STAY = 0.99  # the quantile that says for how long an edge of the log lacks patients
_LEAD = 4  # such stays pass before the first simulated log begins


def self_check(hospital: Hospital, stays: pd.DataFrame, window: Window) -> dict[str, Check]:
    spells = spans(stays)
    long_stay = float((spells["departure"] - spells["arrival"]).quantile(_LONG_STAY))
    affordable = WEEK * math.ceil(_MOST_STAYS / _LOGS / snapshot(hospital).step_flow.sum() / WEEK)
    length = min(window.length, affordable)
    margin = min(long_stay, length / 3)
    spacing, lead = (WEEK * math.ceil(time / WEEK + 1) for time in (length, _LEAD * long_stay))
    simulated = _simulated(hospital, lead + _LOGS * spacing + WEEK)
    spells, logs = spans(simulated), []
    for start in lead + window.start % WEEK + spacing * np.arange(_LOGS):
        alike = replace(window, start=start, end=start + length)
        shown = simulated[alike.shows(spells).to_numpy()[simulated["spell"]]]
        logs.append(_measured(shown, alike, margin, window.length / length))
    log = _measured(stays, window, margin, 1.0)
    # Shorter logs than the real one vary more. The model's own mean is known only so well.
    spread = math.sqrt(length / window.length + 1 / _LOGS)
    return {name: _compared(log[name], [x[name] for x in logs], spread) for name in hospital.graph}


def _simulated(hospital: Hospital, horizon: float) -> pd.DataFrame:
    result = Simulation(hospital, progress=False).run(
        horizon, warmup=0, replications=1, records=True
    )
    rows = result.records.dropna(subset=["station", "ended"])
    is_first = rows["patient"].diff() != 0
    stays = rows[["station", "started", "ended"]].rename(
        columns={"started": "start", "ended": "end"}
    )
    return stays.assign(is_first=is_first, spell=is_first.cumsum() - 1, is_open=False)


def _measured(
    stays: pd.DataFrame, window: Window, margin: float, times: float
) -> dict[str, Figures]:
    """Occupancy leaves out a `margin` at an edge where patients are missing."""
    opens = window.start + margin * (not window.has_earlier)
    closes = window.end - margin * (not window.has_later)
    exposure, figures = replace(window, start=opens, end=closes).exposure(), {}
    for name, rows in stays.groupby("station", observed=False):
        start, end = (rows[key].to_numpy().clip(opens, closes) for key in ("start", "end"))
        shares = time_at_levels(start, end, opens, closes) / (closes - opens)
        figures[name] = Figures(
            visits=times
            * float(((rows["end"] >= window.start) & (rows["start"] < window.end)).sum()),
            occupancy=float(shares @ np.arange(len(shares))),
            occupancy_95=float(np.searchsorted(shares.cumsum(), 0.95)),
            by_hour=ratio(bed_hours(start, end), exposure * (exposure > 1e-6), np.nan)
            .round(4)
            .tolist(),
            shares=shares.tolist(),
        )
    return figures


def _compared(log: Figures, simulated: list[Figures], spread: float) -> Check:
    levels = max(len(figures.shares) for figures in simulated)
    shares = np.mean([np.pad(x.shares, (0, levels - len(x.shares))) for x in simulated], axis=0)
    keys = ("visits", "occupancy", "occupancy_95", "by_hour")
    samples = {key: np.array([getattr(figures, key) for figures in simulated]) for key in keys}
    model = Figures(
        **{key: x.mean(axis=0).tolist() for key, x in samples.items()}, shares=shares.tolist()
    )
    model = replace(model, occupancy_95=float(np.searchsorted(shares.cumsum(), 0.95)))
    differences = []
    for key, words, step in (
        ("visits", "the number of stays", 1),
        ("occupancy", "the mean in use", 0),
        ("occupancy_95", "the 95th percentile of the number in use", 1),
    ):
        seen, modelled = getattr(log, key), getattr(model, key)
        chance = _CLEARLY * spread * samples[key].std(ddof=1)
        if abs(seen - modelled) > max(_NOTABLE * seen, chance, step, 1e-6):
            differences.append(
                f"{words} is {figure(seen)} in the log and {figure(modelled)} in the model"
            )
    return Check(log, model, differences + _by_hour(log, samples["by_hour"], spread))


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
