"""One module for each suite of benchmarks. Each of its sections makes one table of RESULTS.md."""
