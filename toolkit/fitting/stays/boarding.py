"""Boarding: patients who keep their bed while they wait for one on the next ward.

A log shows it if it says when the next bed was asked for. Where those waits are spent in bed, and
end as a full ward frees one, the station is `blocking` in the model and its visits end at the
request. The waits then follow from the wards' beds, and grow in winter as they do in the log. Waits
with any other cause would be lost that way, so they remain part of the stay.
"""

from __future__ import annotations

import pandas as pd

from toolkit.fitting.stays.occupancy import in_use_at

_FEWEST = 30  # waits, from which their cause can be told
_MOSTLY = 0.8  # of them must look like blocking; the times in a log are never all exact
_INSTANT = 1 / 60  # hours; a log may round its times to this


def time_boarding(stays: pd.DataFrame) -> pd.Series:
    """The last part of each stay that the model is to get by blocking.

    Only a station to which nobody is transferred can block, so that no two wait for each other.
    """
    goes_on = ~stays["is_first"].shift(-1, fill_value=True)
    asked = stays["reached"].shift(-1).clip(lower=stays["start"])
    wait = (stays["start"] - stays["reached"]).shift(-1, fill_value=0.0)
    is_entrance = stays["is_first"].groupby(stays["station"], observed=True).transform("all")
    has_waited = is_entrance & goes_on & (wait > _INSTANT)
    if has_waited.sum() < _FEWEST:
        return pd.Series(0.0, stays.index)
    boarding = (stays["end"] - asked).clip(0).where(has_waited, 0.0)
    is_blocked = (boarding > wait / 2) & _takes_last_bed(stays).shift(-1, fill_value=False)
    counts = is_blocked[has_waited].groupby(stays["station"], observed=True).agg(["size", "mean"])
    blocking = counts.index[(counts["size"] >= _FEWEST) & (counts["mean"] >= _MOSTLY)]
    return boarding.where(stays["station"].isin(blocking), 0.0)


def _takes_last_bed(stays: pd.DataFrame) -> pd.Series:
    is_last = pd.Series(False, stays.index)
    for _, rows in stays[["start", "end"]].groupby(stays["station"], observed=True):
        start = rows["start"].to_numpy()
        in_use = in_use_at(start, rows["end"].to_numpy(), start)
        is_last[rows.index] = in_use == in_use.max()
    return is_last
