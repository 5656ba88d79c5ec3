"""Runtime support: threads, resource limits, the cost model, warnings and the disk cache."""
