"""The long run of a Markov chain, and the sparse numerics behind it."""
