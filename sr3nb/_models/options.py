"""What the applications share in passing options on to a `Problem`."""

import inspect
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from ..problem import Problem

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
    """Compare like with like, so that an array or a value of the wrong type is never a default."""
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


def names_entries(constraints: Any) -> bool:
    """Whether constraints depend on how x is laid out, as all but bounds of two scalars do."""
    if isinstance(constraints, list | tuple):
        return any(map(names_entries, constraints))
    if constraints is None:
        return False
    from scipy.optimize import Bounds

    return not (
        isinstance(constraints, Bounds) and np.size(constraints.lb) == np.size(constraints.ub) == 1
    )


def refuse(options: dict[str, Any], names: Iterable[str], where: str) -> None:
    for name in names:
        if options.get(name) is not None and options[name] is not False:
            raise ValueError(f"{name} is not supported for {where}")


def refuse_noise(noise: Any, chooses_lam: bool) -> None:
    if noise is not None and not chooses_lam:
        raise ValueError(
            "noise only serves to choose lam, so it is not supported with lam or a constraint"
        )


def require_squares(options: dict[str, Any]) -> None:
    """The choice of lam rests on squared errors."""
    for name, plain in ("loss", "least_squares"), ("trim", 0):
        if options.get(name, plain) != plain:
            raise TypeError(f"lam is required with {name}={options[name]!r}")


def usual_kappa(A: Any, C: Any, settings: dict[str, Any]) -> float:
    """`Problem`'s default kappa under these options of it."""
    weighing = {
        name: settings[name] for name in ("sample_weight", "fit_intercept") if name in settings
    }
    return Problem(A, np.zeros(A.shape[0]), C=C, linear_solver="cg", **weighing).kappa
