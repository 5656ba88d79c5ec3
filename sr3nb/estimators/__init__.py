"""scikit-learn estimators. They need the extra "sklearn".

As `Lasso` does, they divide the loss by the total sample weight. So `alpha` and `kappa` are the
`lam` and `kappa` of `sr3nb.solve`, divided by that weight.
"""

from .._inputs import checks

checks.extra("sklearn", "sklearn", "sr3nb.estimators")
checks.extra("narwhals", "sklearn", "sr3nb.estimators")

from ._classifier import SR3Classifier  # noqa: E402
from ._mixed import SR3MixedEffects  # noqa: E402
from ._regressor import SR3Regressor  # noqa: E402
from ._search import SR3ClassifierCV, SR3RegressorCV  # noqa: E402
from ._subset import SR3Subset  # noqa: E402

__all__ = [
    "SR3Classifier",
    "SR3ClassifierCV",
    "SR3MixedEffects",
    "SR3Regressor",
    "SR3RegressorCV",
    "SR3Subset",
]

# Pickles then name this module, so the private ones are free to move.
for _name in __all__:
    globals()[_name].__module__ = __name__
