"""The period that an export covers, and by which rule its patients were chosen.

An export has all who came in the period, all who left in it, all who were present, or only those
who both came and left. The last three over- or under-represent long stays unless that is known.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from toolkit.errors import ModelError
from toolkit.fitting.days import closed_days
from toolkit.fitting.stays.spells import DAY, WEEK

_FEWEST_TO_TELL = 20
_UNLIKELY = 0.01
_GAPS_TO_MIDNIGHT = 3  # an edge within so many mean gaps of midnight is taken to be there
_MOST_WEIGHT = 5
_NEARLY_ALL = 0.98  # of a day's patients must have left for an export by discharge to show that day


@dataclass(frozen=True)
class Window:
    start: float
    end: float
    has_earlier: bool  # whether it has patients who came before its start
    has_later: bool  # and patients who left after its end
    lag: float = 0.0  # for how long before its end some who came are missing
    closed: tuple[int, ...] = ()  # the days on which everything was shut

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def period(self) -> range:
        """The days that it reaches into."""
        return range(math.floor(self.start / DAY), math.ceil(self.end / DAY))

    @property
    def days(self) -> np.ndarray:
        """The whole days of which it has all who came."""
        return np.arange(math.ceil(self.start / DAY), math.floor((self.end - self.lag) / DAY))

    @property
    def who(self) -> str:
        if self.has_earlier:
            return "were present" if self.has_later else "left"
        return "came" if self.has_later else "both came and left"

    def shows(self, spells: pd.DataFrame) -> pd.Series:
        """Whether an export by this rule would have each spell."""
        begins = spells["departure" if self.has_earlier else "arrival"] >= self.start
        return begins & (spells["arrival" if self.has_later else "departure"] < self.end)

    def moments(self, spells: pd.DataFrame) -> pd.Series:
        """Those that count towards the rates if they lie in the window."""
        return spells["departure" if self.has_earlier and not self.has_later else "arrival"]

    def weights(self, spells: pd.DataFrame) -> np.ndarray:
        """For how many of the window's arrivals each spell stands: 1 over its chance to be seen."""
        counts = self.moments(spells).between(self.start, self.end, "left").to_numpy(float)
        if self.has_earlier or self.has_later:
            return counts
        seen = 1 - (spells["departure"] - spells["arrival"]).to_numpy() / self.length
        return counts / np.maximum(seen, 1 / _MOST_WEIGHT)

    def exposure(self) -> np.ndarray:
        """For how many hours the window is open in each hour of the week."""
        hours = hours_until(np.array([self.end])) - hours_until(np.array([self.start]))
        return hours - np.repeat(self.closed_by_weekday(), DAY)

    def closed_by_weekday(self) -> np.ndarray:
        return np.bincount(np.array(self.closed, int) % 7, minlength=7)

    def closed_for(self, times: np.ndarray) -> Window:
        """With the days added on which those who came at these `times` were not taken."""
        closed = {*self.closed, *closed_days(times, self.days).tolist()}
        return replace(self, closed=tuple(sorted(closed)))


def hours_until(times: np.ndarray) -> np.ndarray:
    """For each hour of the week, how much of it has passed by each of `times`, added up."""
    weeks, part = np.divmod(times, WEEK)
    hour = np.minimum(part.astype(int), WEEK - 1)
    beyond = len(times) - np.bincount(hour, minlength=WEEK).cumsum()
    return weeks.sum() + beyond + np.bincount(hour, part - hour, WEEK)


def window_of(
    spells: pd.DataFrame, stated: tuple[float, float] | None, has_dates_only: bool
) -> Window:
    window = _edges(spells, stated, has_dates_only)
    if not window.has_later:
        lengths = spells["departure"] - spells["arrival"]
        window = replace(window, lag=float(lengths.quantile(_NEARLY_ALL)))
    return window.closed_for(spells["arrival"].to_numpy())


def _edges(
    spells: pd.DataFrame, stated: tuple[float, float] | None, has_dates_only: bool
) -> Window:
    arrivals = spells["arrival"].to_numpy()
    departures = spells["departure"].where(~spells["is_open"], np.inf).to_numpy()
    lengths = (spells["departure"] - arrivals).to_numpy()
    has_earlier, has_later = False, True
    if len(spells) >= _FEWEST_TO_TELL and np.isfinite(departures).any():
        # The end of a log is its beginning, with time reversed.
        has_earlier = _starts_full(arrivals, departures, lengths) is True
        has_later = (
            spells["is_open"].any() or _starts_full(-departures, -arrivals, lengths) is not False
        )
    if stated:
        leaves_later = bool((departures >= stated[1]).any())
        is_by_departure = (
            has_earlier and not has_later or not leaves_later and (arrivals < stated[0]).any()
        )
        has_earlier = bool((arrivals < stated[0]).any())
        return Window(*stated, has_earlier, not is_by_departure and (has_later or leaves_later))
    first, last = (
        (departures if has_earlier else arrivals).min(),
        (arrivals if has_later else departures).max(),
    )
    if has_dates_only:
        first, last = first // DAY * DAY, last // DAY * DAY + DAY
    elif last > first:
        gap = (last - first) / len(spells)
        first, last = _rounded_out(first, gap), -_rounded_out(-last, gap)
    if not last > first:
        raise ModelError(
            "it does not tell how often patients come: give the dates that it covers with "
            "--period FROM TO"
        )
    return Window(first, last, has_earlier, bool(has_later))


def _starts_full(arrivals: np.ndarray, departures: np.ndarray, lengths: np.ndarray) -> bool | None:
    """Whether the beds are already full when the first patient leaves; None if it cannot be told.

    If not, the log starts from empty, and patients have come at the usual rate until then.
    """
    rate = len(arrivals) / 2 / max(np.ptp(np.percentile(arrivals, [25, 75])), 1e-9)
    present = np.count_nonzero(arrivals < departures.min())
    if special.pdtr(present, rate * (departures.min() - arrivals.min())) < _UNLIKELY:
        return True
    first_leaves = optimize.brentq(
        lambda time: rate * np.maximum(time - lengths, 0).mean() - 1, 0, lengths.max() + 2 / rate
    )
    # The square root of a Poisson count has a standard deviation of a half.
    if_empty, if_full = np.sqrt(rate * np.array([first_leaves, lengths.mean()]))
    return None if if_full - if_empty < 1.5 else bool(np.sqrt(present) > (if_empty + if_full) / 2)


def _rounded_out(first: float, gap: float) -> float:
    return (
        first // DAY * DAY if first % DAY < min(_GAPS_TO_MIDNIGHT * gap, DAY) else first - gap / 2
    )
