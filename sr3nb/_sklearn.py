"""What the estimators and the PySINDy optimizer share. It needs scikit-learn."""

from sklearn import exceptions

from ._runtime import warnings


class ConvergenceWarning(warnings.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Filters for either package's warning catch it."""
