"""From an export of appointments to a model: cells, then visits, then pathways."""
