"""Many nodes as a restless bandit: the Lagrangian relaxation and an index policy, for `Scheduling` and for Polling."""
