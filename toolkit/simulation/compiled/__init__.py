"""The compiled engine: the fast copy of the salabim components."""
