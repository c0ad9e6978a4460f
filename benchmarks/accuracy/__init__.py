"""Measures every estimator against exact counting: `python -m benchmarks.accuracy`."""
