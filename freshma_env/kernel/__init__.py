"""From a model to its reachable states and stage matrices."""
