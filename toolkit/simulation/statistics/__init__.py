"""From what happened in a run to estimates with intervals."""
