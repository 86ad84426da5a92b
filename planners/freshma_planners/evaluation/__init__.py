"""A policy's long-run figures: exact, sampled, or on separate nodes."""
