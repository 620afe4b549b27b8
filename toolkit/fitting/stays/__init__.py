"""From stays to a model of beds, on the calendar."""
