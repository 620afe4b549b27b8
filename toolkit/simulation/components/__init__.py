"""The salabim engine, which defines what a model means."""
