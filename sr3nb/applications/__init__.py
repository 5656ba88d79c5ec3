"""The paper's applications, each as one call. `**options` are those of `sr3nb.solve`."""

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
