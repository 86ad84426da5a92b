"""The optimum of any finite MDP, also under limits: the proofs, and the heuristics that feed them."""
