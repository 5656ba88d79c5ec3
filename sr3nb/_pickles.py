"""Module names that pickles of earlier releases hold, for code that has moved since.

Python imports `sr3nb` before it looks for any of its submodules, and then finds these names in
`sys.modules`. The parent of each name must be there too.
"""

import sys

from . import _solvers, operators
from ._solvers import monitor

_MOVED = {
    "sr3nb.operators._maps": operators,
    "sr3nb.operators._maps.convert": operators,  # Operators of 0.1.0 and 0.2.0.
    "sr3nb.methods": _solvers,
    "sr3nb.methods.monitor": monitor,  # What a callback saw in 0.1.0.
    "sr3nb._solve": _solvers,
    "sr3nb._solve.monitor": monitor,  # The same in 0.2.0.
}
sys.modules.update(_MOVED)
