"""The calibrated method: the twin, corrected by simulation."""
