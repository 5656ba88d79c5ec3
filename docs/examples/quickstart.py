"""Recover 100 coefficients among 200,000 from 50,000 noisy sparse measurements."""

import time

import numpy as np
import scipy.sparse as sp

import sr3nb

rng = np.random.default_rng(0)
m, d, per_row = 50_000, 200_000, 60
places = (np.repeat(np.arange(m), per_row), rng.integers(d, size=m * per_row))
A = sp.csr_array((rng.choice([-1.0, 1.0], m * per_row), places), shape=(m, d))
truth = np.zeros(d)
truth[rng.choice(d, 100, replace=False)] = rng.choice([-1.0, 1.0], 100)
b = A @ truth + 0.05 * rng.standard_normal(m)
print(f"A is {m:,} x {d:,}, with {A.nnz:,} entries")

for label in "first solve, with any compiling", "second solve":
    start = time.perf_counter()
    problem = sr3nb.Problem(A, b)
    result = problem.solve(sr3nb.L1(), lam=problem.lam_max() / 7)
    print(f"{label}: {time.perf_counter() - start:.2f} s")

found, false = (result.support & (truth != 0)).sum(), (result.support & (truth == 0)).sum()
print(f"recovered {found} of the 100 true coefficients, with {false} false ones")
print(f"largest error after the refit: {abs(problem.refit(result) - truth).max():.3f}")
