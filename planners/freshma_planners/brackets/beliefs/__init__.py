"""Bracket what a receiver can reach on a small model, from beliefs over the state that it cannot see."""
