"""Nodes that decide alone: the scores of local policies, the search for a good one, and a lower bound."""
