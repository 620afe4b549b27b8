"""The clock on which the engines count, when a run starts before time 0.

salabim's own clock starts at 0 and never goes back. It shows another time by taking off an offset,
so its sums are rounded as those of the larger numbers. To agree with it to the last bit, the
compiled engine adds the same offset to the times that it is given, and takes it off those that it
hands back. Nothing outside the engines sees it.

This also keeps `ROUNDING`, a share of the clock, from shrinking to nothing as time 0 goes by.
"""

import math


def clock_offset(start: float) -> float:
    """What the clock reads at time 0.

    It is a power of two, and at least twice the lead-in. Any reading of the clock then converts
    to the model's time and back without rounding, and so does a round time of the model.
    """
    return 2.0 ** math.ceil(math.log2(-2 * start)) if start < 0 else 0.0
