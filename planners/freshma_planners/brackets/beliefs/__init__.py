"""Bounds on the average cost of a POMDP: what a receiver can reach on a small model whose state it cannot see."""
