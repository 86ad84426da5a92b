"""A Markov chain's limiting distribution and its traps, and the sparse numerics behind them."""
