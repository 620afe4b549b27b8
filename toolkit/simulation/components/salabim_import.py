"""salabim, imported without reseeding the caller's random generators."""

from toolkit.random_state import random_state_kept

with random_state_kept():
    import salabim as sim

__all__ = ["sim"]
