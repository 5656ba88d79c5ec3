"""Limits on threads and memory, on a made-up machine."""

import ctypes
import functools
import math
import os
import struct
import sys
from types import SimpleNamespace

import numba
import pytest

from sr3nb._runtime import limits
from sr3nb._runtime.limits import default_threads, memory_limit, physical_memory

from .processes import install, python

GIB = 2**30
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """64 cores and 64 GiB, with the files of /proc/self in `tmp_path`."""
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(limits, "physical_memory", lambda: 64.0 * GIB)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    monkeypatch.setattr(numba, "get_num_threads", lambda: numba.config.NUMBA_NUM_THREADS)
    for name in "cgroup_cpu_quota", "cgroup_memory_limit":
        monkeypatch.setattr(limits, name, functools.partial(getattr(limits, name), tmp_path))
    for name in "_granted_cores", "_granted_memory":
        monkeypatch.setattr(limits, name, functools.cache(getattr(limits, name).__wrapped__))
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)


def granted():
    return default_threads(), memory_limit() / GIB


def mount(folder, groups, mounts, files):
    (folder / "cgroup").write_text(groups)
    lines = [
        rf"30 20 0:25 {root} {folder}/my\040groups/{point} rw shared:4 - {kind}"
        for root, point, kind in mounts
    ]
    (folder / "mountinfo").write_text("\n".join(["1 0 8:1 / / rw - ext4 /dev/sda rw", *lines]))
    for name, text in files.items():
        file = folder / "my groups" / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f"{text}\n")


V2 = [("/", "", "cgroup2 cgroup2 rw")]
CGROUPS = {
    "v2, tightest in an ancestor": (
        "0::/job/step/task\n",
        V2,
        {
            "job/cpu.max": "250000 100000",
            "job/memory.max": 8 * GIB,
            "job/step/cpu.max": "800000 100000",
            "job/step/memory.max": 2 * GIB,
            "job/step/task/cpu.max": "max 100000",
            "job/step/task/memory.max": "max",
            "other/memory.max": GIB,
        },
        (3, 2),
    ),
    "v2, container": ("0::/\n", V2, {"cpu.max": "10000 100000", "memory.high": GIB}, (1, 1)),
    "v2, outside the mounted branch": ("0::/../other\n", V2, {"memory.max": GIB}, (64, 64)),
    "v1 beside an empty v2": (
        "4:memory:/a/b\n2:cpu,cpuacct:/c/d\n1:cpuset:/\n0::/\n",
        [
            ("/", "memory", "cgroup cgroup rw,memory"),
            ("/", "cpu", "cgroup cgroup rw,cpu,cpuacct"),
            ("/", "unified", "cgroup2 cgroup2 rw"),
        ],
        {
            "memory/a/memory.limit_in_bytes": 3 * GIB,
            "memory/a/b/memory.limit_in_bytes": 9223372036854771712,
            "cpu/c/cpu.cfs_quota_us": 200000,
            "cpu/c/cpu.cfs_period_us": 50000,
            "cpu/c/d/cpu.cfs_quota_us": -1,
            "cpu/c/d/cpu.cfs_period_us": 100000,
        },
        (4, 3),
    ),
    "v1, container under a hidden ancestor": (
        "4:memory:/pod/box\n2:cpu:/pod/box/inner\n",
        [
            ("/pod/box", "memory", "cgroup cgroup rw,memory"),
            ("/pod/box", "cpu", "cgroup cgroup rw,cpu"),
        ],
        {
            "memory/memory.stat": f"cache 7\nhierarchical_memory_limit {5 * GIB}",
            "cpu/inner/cpu.cfs_quota_us": 200000,
            "cpu/inner/cpu.cfs_period_us": 100000,
        },
        (2, 5),
    ),
    "nonsense": ("?\n0::/\n", V2, {"cpu.max": "1 0", "memory.max": "much"}, (64, 64)),
}


@posix
@pytest.mark.parametrize("case", CGROUPS)
def test_the_tightest_control_group_counts(tmp_path, case):
    *files, expected = CGROUPS[case]
    mount(tmp_path, *files)
    assert granted() == expected


def test_files_are_read_only_once(monkeypatch):
    assert granted() == (64, 64)
    monkeypatch.delattr(limits, "_read")
    assert granted() == (64, 64)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "8", "MEM_PER_CPU": "1024"}, (4, 8)),
        ({"CPUS_ON_NODE": "8", "MEM_PER_NODE": "2048"}, (8, 2)),
        ({"CPUS_ON_NODE": "8", "STEP_TASKS_PER_NODE": "4(x2),3"}, (2, 64)),
        ({"CPUS_PER_TASK": "", "MEM_PER_NODE": "0"}, (64, 64)),
    ],
)
def test_slurms_grant_counts(monkeypatch, variables, expected):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert granted() == expected


@posix
def test_limits_that_the_program_sets_later_count(monkeypatch):
    assert granted() == (64, 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 5, 9})
    monkeypatch.setattr("resource.getrlimit", lambda _: (2 * GIB, 4 * GIB))
    assert granted() == (3, 2)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    assert default_threads() == 2


@pytest.mark.slow
def test_numbas_settings_count_and_its_threads_are_not_launched(tmp_path):
    code = """
import numba, os
from sr3nb._runtime import limits
limits._granted_cores, os.sched_getaffinity = lambda: 64, lambda _: range(64)
print(limits.default_threads())
try:
    numba.threading_layer()
except ValueError:
    numba.set_num_threads(2)
    print(limits.default_threads())
"""
    settings = {"NUMBA_NUM_THREADS": 3, "NUMBA_THREADING_LAYER": "workqueue"}
    assert python(code, install(tmp_path).parent, **settings) == "3\n2"


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "share"), [(40 * GIB, 10), (0, 16)])
def test_a_dask_task_plans_with_its_share_of_the_worker_but_may_use_all(limit, share):
    distributed = pytest.importorskip("distributed")
    size = {"n_workers": 1, "threads_per_worker": 4, "memory_limit": limit, "processes": False}
    where = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distributed.system.MEMORY_LIMIT", 64 * GIB)
        with (
            distributed.LocalCluster(**size, **where) as cluster,
            distributed.Client(cluster) as client,
        ):
            assert client.submit(granted).result(timeout=60) == (1, 4 * share)
            assert client.submit(limits.memory_share).result(timeout=60) == share * GIB
            assert granted() == (64, 64)


def test_the_memory_of_windows_is_found(monkeypatch):
    def status(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("I", 64)
        ctypes.memmove(pointer, struct.pack("II7Q", 64, 50, 8 * GIB, *[GIB] * 6), 64)
        return 1

    library = SimpleNamespace(GlobalMemoryStatusEx=status)
    monkeypatch.setattr(ctypes, "WinDLL", lambda _: library, raising=False)
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert physical_memory() == 8 * GIB


def test_the_memory_of_macos_is_found(monkeypatch):
    def sysctl(name, size, *_):
        ctypes.memmove(size, struct.pack("Q", {b"hw.memsize": 24 * GIB}[name]), 8)
        return 0

    monkeypatch.setattr(ctypes, "CDLL", lambda _: SimpleNamespace(sysctlbyname=sysctl))
    monkeypatch.setattr(sys, "platform", "darwin")
    assert physical_memory() == 24 * GIB


def test_unknown_memory_sets_no_limit(monkeypatch):
    assert 0 < physical_memory() < math.inf
    monkeypatch.setattr(sys, "platform", "other")
    monkeypatch.setattr(os, "sysconf", lambda _: -1, raising=False)
    assert physical_memory() == math.inf
