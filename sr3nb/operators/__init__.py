"""Linear operators whose structure `Problem` sees, so that it can solve with H directly.

Multiples of them, and products with a `Convolution`, keep their structure.
"""

from ._structured import Convolution, Differences, Mask, PairwiseDifferences, TightFrame

__all__ = ["Convolution", "Differences", "Mask", "PairwiseDifferences", "TightFrame"]

for _name in __all__:
    globals()[_name].__module__ = __name__  # pickles name the public place
