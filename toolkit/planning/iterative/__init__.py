"""The iterative method: Algorithm 1 of the thesis."""
