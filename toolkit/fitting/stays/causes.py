"""Why a model does not reproduce its log at a station.

Each possible cause has a figure that shows it, such as how much the weeks' arrivals vary. A cause
is likely if the log's figure lies clearly outside those of the simulated logs. They are tried from
the slowest to the fastest, since a month that is busy also has busy weeks and days.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from toolkit.fitting.days import by_weekday, daily_counts
from toolkit.fitting.stays.spells import DAY, WEEK
from toolkit.fitting.stays.window import Window
from toolkit.model.network import ratio

Log = tuple[pd.DataFrame, Window]  # stays, and the window by which they were chosen

_CLEARLY = 3  # standard deviations of the simulated logs
_NOTABLE_MEAN = 1.05  # times as much, which is about the least that moves a plan
_NOTABLE_VARIANCE = 1.3  # as for batches
_NOTABLE_SHIFT = 0.08  # the share of patients who would have to move to another hour
_OFTEN = 0.05  # the share of patients who wait that the usual norm allows
_MOST_CAUSES = 2  # later ones mostly follow from the first
_FEWEST_STRETCHES = 4  # of which a variance says anything
_STRETCHES = ((28, "month to month"), (7, "week to week"), (1, "day to day"))


def likely_causes(logs: Sequence[Log]) -> list[str]:
    """The first of `logs` is the real one."""
    if any(stays.empty for stays, _ in logs):
        return []
    return list(_causes(logs))[:_MOST_CAUSES]


def _causes(logs: Sequence[Log]) -> Iterator[str]:
    def side(figure: Callable[..., float], notable: float, *options: int) -> int:
        return _side([figure(stays, window, *options) for stays, window in logs], notable)

    # The model has the most beds that the log had in use, so its patients hardly wait otherwise.
    if np.mean([_waiting(*log) for log in logs[1:]]) > _waiting(*logs[0]) + _OFTEN:
        yield "the station was often full, so that patients went elsewhere or left early"
    if more := side(_rate, _NOTABLE_MEAN):
        yield f"{'more' if more > 0 else 'fewer'} patients come here than the model sends"
    if more := side(_mean_length, _NOTABLE_MEAN):
        yield f"stays last {'longer' if more > 0 else 'less long'} than in the model"
    for figure, what in ((_count_dispersion, "arrivals"), (_length_dispersion, "lengths of stay")):
        for days, stretch in _STRETCHES:
            if more := side(figure, _NOTABLE_VARIANCE, days):
                how = "more" if more > 0 else "less"
                yield f"{what} vary {how} from {stretch} than in the model"
                break
    for key, verb in (("reached", "come"), ("end", "leave")):
        if _hours_differ(logs, key, DAY):
            yield f"patients {verb} at other hours of the day than in the model"
        elif _hours_differ(logs, key, WEEK):
            yield f"patients {verb} on other days of the week than in the model"


def _side(figures: list[float], notable: float) -> int:
    """1 if the first is clearly above the others, -1 if below, and otherwise 0."""
    seen, *simulated = figures
    mean = np.mean(simulated)
    if not abs(seen - mean) > _CLEARLY * np.std(simulated, ddof=1):
        return 0
    return int(seen > notable * mean) - int(notable * seen < mean)


def _rate(stays: pd.DataFrame, window: Window) -> float:
    return len(stays) / window.length


def _mean_length(stays: pd.DataFrame, window: Window) -> float:
    return float((stays["end"].clip(upper=window.end) - stays["start"]).clip(0).mean())


def _waiting(stays: pd.DataFrame, _: Window) -> float:
    return float(np.mean(stays["start"] > stays["reached"] + 1e-6))


def _count_dispersion(stays: pd.DataFrame, window: Window, days: int) -> float:
    """The variance of the arrivals in so many days over their mean, given the weekdays."""
    stretches = len(window.days) // days
    if stretches < _FEWEST_STRETCHES:
        return 0.0
    counts = daily_counts(stays["reached"].to_numpy(), window.days)
    surplus = counts - by_weekday(counts, window.days, np.ones(len(counts)))
    totals = surplus[: stretches * days].reshape(-1, days).sum(axis=1)
    return float(ratio(totals.var(), days * counts.mean()))


def _length_dispersion(stays: pd.DataFrame, window: Window, days: int) -> float:
    """The variance of the mean length between stretches of so many days, over that by chance."""
    stays = stays[stays["reached"].between(window.start, window.end - window.lag)]
    lengths = (stays["end"] - stays["start"])[~stays["is_open"]]
    stretches = lengths.groupby(stays["reached"] // (DAY * days))
    if stretches.ngroups < _FEWEST_STRETCHES:
        return 0.0
    between = stretches.size() @ (stretches.mean() - lengths.mean()) ** 2
    return float(ratio(between / (stretches.ngroups - 1), lengths.var()))


def _hours_differ(logs: Sequence[Log], key: str, period: int) -> bool:
    """Over a day by the hour, and over a week by the day."""
    width = 1 if period == DAY else DAY
    shares = []
    for stays, _ in logs:
        times = stays.loc[~stays["is_open"], key].to_numpy()
        counts = np.bincount((times % period // width).astype(int), minlength=period // width)
        shares.append(ratio(counts, counts.sum()))
    shifts = np.abs(shares - np.mean(shares[1:], axis=0)).sum(axis=1) / 2
    return shifts[0] > _NOTABLE_SHIFT and _side(shifts.tolist(), _NOTABLE_VARIANCE) > 0
