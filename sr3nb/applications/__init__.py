"""The paper's applications, each as one call.

`denoise`, `deblur` and `inpaint` restore signals, images and volumes by total variation.
`recover_steps` finds a piecewise constant signal, `complete_matrix` fills in a matrix of low rank,
and `fuse_tasks` finds regressions that share their coefficients. All but `fuse_tasks` choose lam
if it is not given. Their `**options` are those of `sr3nb.solve`.
"""

from ._completion import Completion, complete_matrix
from ._images import deblur, denoise, inpaint
from ._steps import Steps, recover_steps
from ._tasks import FusedTasks, fuse_tasks

__all__ = [
    "Completion",
    "FusedTasks",
    "Steps",
    "complete_matrix",
    "deblur",
    "denoise",
    "fuse_tasks",
    "inpaint",
    "recover_steps",
]

for _type in Completion, FusedTasks, Steps:
    _type.__module__ = __name__  # pickles name the public place
