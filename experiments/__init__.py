"""Reproduced results and benchmarks: `python -m experiments NAME [--quick]`."""
