"""Small problems, and references that share no code with the package."""

import numpy as np
import scipy.sparse as sp


def gaussian(rng, shape, complex_=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_ else values


def regression(m=40, d=12, *, k=None, seed=0, complex_=False, noise=0.1, density=1.0):
    rng = np.random.default_rng(seed)
    A = gaussian(rng, (m, d), complex_) * (rng.random((m, d)) < density)
    shape = (d,) if k is None else (d, k)
    truth = np.zeros(shape)
    truth[::4] = rng.choice([-2.0, 2.0], truth[::4].shape)
    return A, A @ truth + noise * gaussian(rng, (m, *shape[1:]), complex_), truth


def differences(d):
    return sp.csr_array(np.diff(np.eye(d), axis=0))


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


def relaxed(A, b, C, kappa):
    """F_kappa and g_kappa from their definitions."""
    (m, d), C = A.shape, np.eye(A.shape[1]) if C is None else dense(C)
    inverse = np.linalg.inv(A.conj().T @ A + kappa * C.conj().T @ C)
    Ah, Ch, root = A.conj().T, C.conj().T, np.sqrt(kappa)
    F = np.vstack([kappa * A @ inverse @ Ch, root * (np.eye(len(C)) - kappa * C @ inverse @ Ch)])
    G = np.vstack([np.eye(m) - A @ inverse @ Ah, root * C @ inverse @ Ah])
    assert inverse.shape == (d, d)
    return F, G @ b


def objective(A, b, C, result):
    z = result.x if C is None else C @ result.x
    misfit, lag = np.linalg.norm(A @ result.x - b), np.linalg.norm(z - result.w)
    penalty = result.regularizer.value(result.w)
    return (
        misfit**2 / 2
        + (result.lam or 1) * penalty * (result.lam > 0 or penalty == np.inf)
        + result.kappa * lag**2 / 2
    )


def optimum(A, b, C, kappa, penalty, *, loss=None, constraints=None, scale=1.0):
    """CVXPY's minimum. `penalty(cp, w)` gives lam R(w), or a list of constraints on w.

    `scale` holds the sizes of the columns, which CVXPY's solver needs taken out.
    """
    import cvxpy as cp

    A = dense(A)
    is_complex = any(np.iscomplexobj(M) for M in (A, b, 0 if C is None else dense(C)))
    n = A.shape[1] if C is None else C.shape[0]
    y = cp.Variable((A.shape[1], *b.shape[1:]), complex=is_complex)
    x = sp.diags_array(np.ones(A.shape[1]) / scale) @ y
    lag = cp.Variable((n, *b.shape[1:]), complex=is_complex)
    term = penalty(cp, (x if C is None else dense(C) @ x) - lag / np.sqrt(kappa))
    rules = (term if isinstance(term, list) else []) + (constraints(x) if constraints else [])
    fit = loss(cp, A @ x) if loss else cp.sum_squares(A @ x - b) / 2
    total = fit + cp.sum_squares(lag) / 2 + (0 if isinstance(term, list) else term)
    problem = cp.Problem(cp.Minimize(total), rules)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def l1(lam):
    return lambda cp, w: lam * cp.sum(cp.abs(w))


def name_of(value):
    return type(value).__name__
