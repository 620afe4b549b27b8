"""The Optimiser and its methods."""
