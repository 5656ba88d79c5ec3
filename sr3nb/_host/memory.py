"""How much memory the machine has."""

import ctypes
import math
import os
import sys
from contextlib import suppress


class _MemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX of the Windows API."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def _from_sysconf() -> int:
    # Each is -1 where it is not known.
    return max(os.sysconf("SC_PHYS_PAGES"), 0) * os.sysconf("SC_PAGE_SIZE")


def _from_macos() -> int:
    size = ctypes.c_uint64()
    length = ctypes.c_size_t(ctypes.sizeof(size))
    ask = ctypes.CDLL(None).sysctlbyname
    failed = ask(b"hw.memsize", ctypes.byref(size), ctypes.byref(length), None, ctypes.c_size_t(0))
    return 0 if failed else size.value


def _from_windows() -> int:
    status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
    kernel32 = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
    return status.physical if kernel32.GlobalMemoryStatusEx(ctypes.byref(status)) else 0


def physical_memory() -> float:
    """Bytes; infinite if the system will not say."""
    native = {"darwin": [_from_macos], "win32": [_from_windows]}.get(sys.platform, [])
    for ask in [*native, _from_sysconf]:
        with suppress(AttributeError, OSError, ValueError):
            if (size := ask()) > 0:
                return float(size)
    return math.inf
