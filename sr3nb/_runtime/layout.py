"""Conversions between the user's arrays, with a column for each target, and ours, with a row."""

import numpy as np

Shape = tuple[int, ...]


def to_rows(array: np.ndarray) -> np.ndarray:
    """Return a user's (n,) or (n, k) array as a new C-ordered array of shape (k, n)."""
    return np.array(array.reshape(len(array), -1).T, order="C")


def from_rows(rows: np.ndarray, shape: Shape) -> np.ndarray:
    """Return a view of `rows` in the user's shape."""
    return rows.T.reshape(shape)


def broadcast(name: str, values: np.ndarray, shape: Shape, of: str = "w") -> np.ndarray:
    """Return a read-only view with a value for each entry. The targets share values of shape (n,).

    In the error message, `name` names the values and `of` names the array that has this shape.
    """
    if values.ndim == 0 or values.shape == shape:
        return np.broadcast_to(values, shape)
    if values.shape in (shape[:1], (shape[0], 1)):
        return np.broadcast_to(values.reshape(shape[:1] + (1,) * (len(shape) - 1)), shape)
    raise ValueError(f"{name} has shape {values.shape}, which does not fit {of} of shape {shape}")
