"""From a problem to its `Solution` or its trade-off curve."""
