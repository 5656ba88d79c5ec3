"""Benchmarks and experiments. Run them from the project's root with `python -m perf.NAME`."""
