"""Demand, the two engines that serve it, and the statistics of their runs."""
