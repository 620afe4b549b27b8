"""A search by simulation alone: for shifts, deadlines, and stations that hold each other up."""
