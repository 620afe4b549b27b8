"""A patient's stays that follow one another, from coming in to going home, make a *spell*."""

from __future__ import annotations

import numpy as np
import pandas as pd

from toolkit.files.logs.options import Account
from toolkit.files.logs.visits import Visits

DAY, WEEK = 24, 168
FROM_MONDAY = 72  # hours to 1 January 1970, so that every week starts at a multiple of WEEK
# In hours. A longer gap is a new admission; an overlap up to this is sloppy booking.
_LONGEST_TRANSFER, _LONGEST_OVERLAP, _LONGEST_BED_MOVE = 6, 1, 0.25


def read_spells(visits: Visits, account: Account) -> pd.DataFrame:
    """A row per stay, spell after spell.

    Besides its labels it has `reached`, `start`, `end`, `is_open`, the number of its `spell`,
    whether it `is_first` in that, and otherwise the `gap` before it.
    """
    table = visits.table.sort_values(["patient", "time", "length"], kind="stable")
    start = table["time"] + FROM_MONDAY * visits.is_calendar
    wait = table["time"] - table["requested"]
    # A request long before is a place on a waiting list, which says nothing about the hour.
    has_queue = (wait >= 0).any() and wait.median() < DAY and (table["requested"] % DAY > 0).any()
    stays = table[["station", "phase", "group", "specialty", "is_open"]].assign(
        reached=start - wait.where(wait >= 0, 0.0) * has_queue,
        start=start,
        end=start + table["length"],
    )
    # An end is on the clock of its own start, which may since have changed to summer time.
    previous_end = stays["end"].shift() + table["zone"].diff().fillna(0)
    gap = stays["reached"] - previous_end
    # One who waits for the next bed while still in the last has reached it long before the move.
    overlap = previous_end - stays["start"]
    is_transfer = (overlap <= _LONGEST_OVERLAP) & (gap <= _LONGEST_TRANSFER)
    follows = (table["patient"].diff() == 0) & is_transfer
    stays = stays.assign(
        is_first=~follows, gap=gap.clip(0) * follows, spell=(~follows).cumsum() - 1
    )
    is_same = [stays[key].cat.codes.diff() == 0 for key in ("station", "phase")]
    goes_on = follows & np.all(is_same, axis=0) & (-overlap <= _LONGEST_BED_MOVE)
    account.leave_out("joined to the row before, in the same place", stays.index[goes_on], False)
    last = stays.loc[~goes_on.shift(-1, fill_value=False), ["end", "is_open"]]
    stays = stays[~goes_on].assign(end=last["end"].to_numpy(), is_open=last["is_open"].to_numpy())
    return stays.reset_index(drop=True)


def spans(stays: pd.DataFrame) -> pd.DataFrame:
    """A row per spell, with its `arrival`, its `departure` and whether it `is_open`."""
    last = stays[stays["is_first"].shift(-1, fill_value=True)]
    arrival = stays.loc[stays["is_first"], "start"].to_numpy()
    return pd.DataFrame(
        {
            "arrival": arrival,
            "departure": last["end"].to_numpy(),
            "is_open": last["is_open"].to_numpy(),
        }
    )
