"""A salabim run, drawn frame by frame into a window or a file."""
