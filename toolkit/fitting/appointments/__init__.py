"""From appointments to a model in working hours."""
