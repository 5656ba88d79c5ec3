"""What the applications share in passing options on to a `Problem`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..problem import Problem

ROW_OPTIONS = ("sample_weight", "offset", "fit_intercept")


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
