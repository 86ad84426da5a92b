"""Exact optima and scores of networks of nodes, without their joint matrix."""
