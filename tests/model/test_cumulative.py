"""Each law's distribution function is that of its own draws."""

import numpy as np
import pytest

from toolkit import Exponential, Hyperexponential, Lognormal
from toolkit.model.distributions import resolve
from toolkit.model.units import Units


@pytest.mark.parametrize(
    "time", [Exponential(2), Hyperexponential(2, scv=4), Lognormal(meanlog=0.3, sdlog=0.8)]
)
def test_the_distribution_function_matches_the_draws(time):
    law, times = resolve(time, Units("hour", 24, 168), "time"), np.array([0, 0.3, 1, 3, 10])
    draws = law.draw(np.random.default_rng(0), 100_000)
    # Four standard errors at most.
    assert law.cdf(times) == pytest.approx((draws <= times[:, None]).mean(axis=1), abs=0.0064)
