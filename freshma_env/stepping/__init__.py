"""Compiled batches of a model, and what they show."""
