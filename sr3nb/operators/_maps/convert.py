"""From whatever the user gave as A or C to a checked `Map`."""

from typing import Any

import scipy.sparse as sp

from ... import _checks
from .base import Map
from .dense import DenseMap
from .opaque import OpaqueMap
from .sparse import SparseMap


def as_map(name: str, given: Any, threads: int) -> Map:
    if isinstance(given, Map):
        return given
    is_operator = hasattr(given, "matvec") and hasattr(given, "shape")
    if not is_operator and not sp.issparse(given):
        given = _checks.numeric(name, given)
    if len(given.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, got shape {given.shape}")
    if 0 in given.shape:
        raise ValueError(f"{name} is empty: it has shape {given.shape}")
    if is_operator:
        return OpaqueMap(name, given)
    return SparseMap(name, given, threads) if sp.issparse(given) else DenseMap(name, given)
