"""The options that an application passes on to `Problem` and `Problem.solve`.

An option takes effect or is refused by name. These functions drop those that only spell out a
default, and refuse those that an application cannot honour.
"""

import inspect
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from ..problem import Problem

# These options refer to the rows of A, which the user never sees in imaging or matrix completion.
ROW_OPTIONS = ("sample_weight", "offset", "fit_intercept")
# The applications set C, kappa and lam themselves, and some have their own default accuracy.
_NEVER_DROPPED = ("C", "kappa", "lam", "tol", "max_iter")
_DEFAULTS = {
    name: parameter.default
    for function in (Problem, Problem.solve)
    for name, parameter in inspect.signature(function).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name not in _NEVER_DROPPED
}


def _is_default(value: Any, default: Any) -> bool:
    """Return whether a value is the default. An array or a value of another kind never is."""
    kinds = (bool, np.bool_), str, Real, type(None)
    kind = next(kind for kind in kinds if isinstance(default, kind))
    return isinstance(value, kind) and bool(value == default)


def without_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that differ from the defaults of `Problem` and `Problem.solve`.

    A route may then be chosen by the names that are left. `tol` and `max_iter` always stay, and so
    do unknown names, for the solver to refuse.
    """
    return {
        name: value
        for name, value in options.items()
        if not (name in _DEFAULTS and _is_default(value, _DEFAULTS[name]))
    }


def depend_on_layout(constraints: Any) -> bool:
    """Return whether constraints depend on the layout of x, as all but scalar bounds do."""
    if isinstance(constraints, list | tuple):
        return any(map(depend_on_layout, constraints))
    if constraints is None:
        return False
    from scipy.optimize import Bounds

    return not (
        isinstance(constraints, Bounds) and np.size(constraints.lb) == np.size(constraints.ub) == 1
    )


def refuse(options: dict[str, Any], names: Iterable[str], where: str) -> None:
    """Raise a ValueError if any of the named options is set, saying `where` it is unsupported."""
    for name in names:
        if options.get(name) is not None and options[name] is not False:
            raise ValueError(f"{name} is not supported for {where}")


def refuse_noise(noise: Any, chooses_lam: bool) -> None:
    """Raise a ValueError if `noise` is given though no lam is to be chosen."""
    if noise is not None and not chooses_lam:
        raise ValueError(
            "noise only serves to choose lam, so it is not supported with lam or a constraint"
        )


def require_least_squares(options: dict[str, Any]) -> None:
    """Raise a TypeError for another loss or trimming, since lam is chosen by squared errors."""
    for name, plain in ("loss", "least_squares"), ("trim", 0):
        if options.get(name, plain) != plain:
            raise TypeError(f"lam is required with {name}={options[name]!r}")


def usual_kappa(A: Any, C: Any, settings: dict[str, Any]) -> float:
    """Return the kappa that `Problem` would take by default, given these of its options."""
    relevant = {
        name: settings[name] for name in ("sample_weight", "fit_intercept") if name in settings
    }
    # Conjugate gradients need no factorization, so this problem is cheap to build.
    return Problem(A, np.zeros(A.shape[0]), C=C, linear_solver="cg", **relevant).kappa
