"""Derive the tandem's best plan in closed form, and set the Optimiser's plan beside it.

This follows section 4.1.1 of Gerards (2021). In a row of M/M/1 stations a patient's times at the
stations are independent and exponential, each with rate (service rate - arrival rate).
"""

import numpy as np
from scipy.optimize import brentq

from caretwin_models import tandem
from toolkit import Optimiser

ARRIVALS = np.array([10, 10, 6])
WORK = np.array([1 / 4, 1 / 3, 1 / 2])
MAX_BREACH = 0.05


def both_take_longer(first, second, time):
    """P(X + Y > time) for independent exponentials with these rates."""
    return (second * np.exp(-first * time) - first * np.exp(-second * time)) / (second - first)


# Stations one and three each have a norm of their own: exp(-rate x target) = 0.05.
one, three = -np.log(MAX_BREACH) / 8, -np.log(MAX_BREACH) / 10
# Station two gets what the shared norm still needs. More at station one would cost more.
two = brentq(lambda rate: both_take_longer(one, rate, 15) - MAX_BREACH, 0.01, 0.99 * one)
optimum = (ARRIVALS + [one, two, three]) * WORK

plan = Optimiser(tandem(), effort=0.2).run()

print(f"{'station':8}{'closed form':>12}{'Optimiser':>12}")
for (name, station), best in zip(plan.stations.items(), optimum, strict=True):
    print(f"{name:8}{best:12.4f}{station.speed:12.4f}")
print(f"{'total':8}{optimum.sum():12.3f}{plan.cost:12.3f}")
print("The closed form counts the visits too; for waits alone the optimum is about 9.165.")
