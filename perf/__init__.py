"""Benchmarks and experiments, which are run from the project's root. README.md lists them."""
