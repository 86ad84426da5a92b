"""Compiled batches of a model, with their observations, initial states and rendering."""
