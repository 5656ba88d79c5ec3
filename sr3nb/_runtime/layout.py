"""Users' arrays have one column a target. Inside, they are C-ordered with one row a target."""

import numpy as np

Shape = tuple[int, ...]


def to_rows(array: np.ndarray) -> np.ndarray:
    """A user's (n,) or (n, k) array as a new array with one row a target."""
    return np.array(array.reshape(len(array), -1).T, order="C")


def from_rows(rows: np.ndarray, shape: Shape) -> np.ndarray:
    """A view of `rows` in the user's shape."""
    return rows.T.reshape(shape)


def broadcast(name: str, values: np.ndarray, shape: Shape, of: str = "w") -> np.ndarray:
    """One value for each entry of an array. Values of shape (n,) are shared by the targets."""
    if values.ndim == 0 or values.shape == shape:
        return np.broadcast_to(values, shape)
    if values.shape in (shape[:1], (shape[0], 1)):
        return np.broadcast_to(values.reshape(shape[:1] + (1,) * (len(shape) - 1)), shape)
    raise ValueError(f"{name} has shape {values.shape}, which does not fit {of} of shape {shape}")
