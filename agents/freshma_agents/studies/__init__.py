"""Benchmarks and sweeps: their runs, workers, records and summaries."""
