"""The analytic twin: a queueing network analysis of the same graph."""
