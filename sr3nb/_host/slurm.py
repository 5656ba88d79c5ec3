"""What Slurm has granted. Many clusters state it in variables and do not enforce it by cgroups."""

import math
import os
import re

_MEBIBYTE = 2**20  # bytes; Slurm's unit of memory


def _number(name: str, default: float = math.inf) -> float:
    """The variable's leading number, as in "4(x2),3". Zero asks for all that the node has."""
    digits = re.match(r"\d+", os.environ.get(name, ""))
    return (int(digits[0]) if digits else 0) or default


def cpu_limit() -> float:
    """The cores of this task; infinite outside a job."""
    share = _number("SLURM_CPUS_ON_NODE") / _number("SLURM_STEP_TASKS_PER_NODE", 1)
    return _number("SLURM_CPUS_PER_TASK", share)


def memory_limit() -> float:
    """The bytes of this job on this node; infinite outside a job."""
    cores = _number("SLURM_CPUS_ON_NODE", _number("SLURM_CPUS_PER_TASK", 1))
    return _MEBIBYTE * _number("SLURM_MEM_PER_NODE", cores * _number("SLURM_MEM_PER_CPU"))
