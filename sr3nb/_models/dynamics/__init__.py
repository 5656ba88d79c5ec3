"""Sparse identification of dynamics (SINDy), without PySINDy.

The model is ``y = theta @ W.T``. The columns of the library `theta` are candidate terms, evaluated
along a trajectory, and those of y are the states' derivatives. So W has one row for each equation.

`sparse_fit` is the work of `SR3Optimizer`, and `review` checks its result. `stable_fit` is that of
`StableOptimizer`: `regression` conserves energy, and `stability` keeps the trajectories bounded.
Both use `terms` to choose or check the terms, and `library.Record` to hold the data.
"""
