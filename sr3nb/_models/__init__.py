"""The models that are built on the solver, each with its own choice of parameters."""
