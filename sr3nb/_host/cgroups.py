"""The limits that Linux control groups, v1 or v2, put on this process."""

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def _read(file: Path) -> str:
    try:
        return os.fsdecode(file.read_bytes())
    except OSError:
        return ""


def _limit(text: str) -> float:
    """No limit is spelt "max" in v2 and -1 in v1, and a missing file sets none."""
    text = text.strip()
    return int(text) if text.isdecimal() and int(text) > 0 else math.inf


def _unescape(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _folders(controller: str, process: Path) -> Iterator[Path]:
    """The process's group and all of its ancestors that are visible from here."""
    # Lines read "id:controllers:group". The v2 hierarchy names no controller.
    groups = {
        name: PurePosixPath(group)
        for names, group in re.findall(r"^\d+:([^:\n]*):(.*)$", _read(process / "cgroup"), re.M)
        for name in names.split(",")
    }
    # Lines read "id parent device root mount-point ... - type source options".
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, point, kind, options in re.findall(mounts, _read(process / "mountinfo"), re.M):
        if kind == "cgroup" and controller not in options.split(","):
            continue
        group = groups.get(controller if kind == "cgroup" else "")
        if group is None:
            continue
        # A container mounts only its own branch, and may know its group by the host's name.
        root = _unescape(root)
        steps = group.relative_to(root).parts if group.is_relative_to(root) else ()
        if ".." not in steps:  # else the process has left the branch that is mounted
            for depth in range(len(steps) + 1):
                yield Path(_unescape(point), *steps[:depth])


def cpu_quota(process: Path = PROCESS) -> float:
    """The cores' worth of time that the process may use; infinite if there is no quota."""
    cores = math.inf
    for folder in _folders("cpu", process):
        v2 = _read(folder / "cpu.max").partition(" ")[::2]
        v1 = _read(folder / "cpu.cfs_quota_us"), _read(folder / "cpu.cfs_period_us")
        for quota, period in v2, v1:
            if _limit(period) < math.inf:
                cores = min(cores, _limit(quota) / _limit(period))
    return cores


def memory_limit(process: Path = PROCESS) -> float:
    """The bytes beyond which the process is killed or throttled; infinite if there is no limit."""
    texts = []
    for folder in _folders("memory", process):
        names = "memory.max", "memory.high", "memory.limit_in_bytes"
        texts += [_read(folder / name) for name in names]
        # v1 also tells of the ancestors that a container cannot see.
        texts += re.findall(r"hierarchical_memory_limit (\d+)", _read(folder / "memory.stat"))
    return min(map(_limit, texts), default=math.inf)
