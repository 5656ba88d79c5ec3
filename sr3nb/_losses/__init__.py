"""The data terms: one a file, behind `base.Loss`. Importing a term makes its name known."""

from . import cox as cox
from . import huber as huber
from . import least_squares as least_squares
from . import logistic as logistic
from . import multinomial as multinomial
from . import poisson as poisson
from . import tweedie as tweedie
