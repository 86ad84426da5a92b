"""Bracket polling with any number of nodes, by sharing the channel only on average and pricing its slots."""
