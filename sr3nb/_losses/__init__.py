"""The losses as the solvers see them, one in each file. `base.Loss` is their interface.

Importing a loss's module registers its name for the argument `loss`.
"""

from . import cox as cox
from . import huber as huber
from . import least_squares as least_squares
from . import logistic as logistic
from . import multinomial as multinomial
from . import poisson as poisson
from . import tweedie as tweedie
