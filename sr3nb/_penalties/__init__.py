"""The regularizers as the solvers see them. `base.Penalty` is their interface."""
