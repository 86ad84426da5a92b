"""Polling with any number of nodes as a restless bandit: its Lagrangian relaxation, and Whittle's index policy."""
