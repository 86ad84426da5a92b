"""Models that are made of nodes."""
