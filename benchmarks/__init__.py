"""Timings of the public calls, beside their peers. Run `python -m benchmarks --help`."""
