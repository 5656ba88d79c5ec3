"""The paper's experiments, one script each. `python -m perf.paper` runs them all."""
