"""What the estimators and the PySINDy optimizer share. It needs scikit-learn."""

from sklearn import exceptions

from . import _warnings


class ConvergenceWarning(_warnings.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Filters for either package's warning catch it."""
