"""The warning that the estimators and the PySINDy optimizers give. It needs scikit-learn."""

from sklearn import exceptions

from ._runtime import warnings


class ConvergenceWarning(warnings.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A convergence warning that filters for sr3nb's class and for scikit-learn's both catch."""
