"""The problems and data sets of the benchmarks. Nothing here uses sr3nb's private members."""
