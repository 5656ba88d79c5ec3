"""Linear algebra, chiefly solves with H = A^H A + kappa C^H C.

`system.System` is the entry point. `choice` picks one of the solvers in `structured`, `cholesky`
and `jacobi`, whose interface is in `base`.
"""
