"""A policy's long-run metrics: exact, sampled, or on separate nodes."""
