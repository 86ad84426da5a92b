"""A proven lower bound and a runnable policy, where the optimum is out of reach."""
