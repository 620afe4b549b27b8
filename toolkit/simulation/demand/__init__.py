"""All the randomness of a run: when patients arrive, where they go, and their work."""
