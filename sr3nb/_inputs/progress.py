"""The progress bar that the argument `progress` asks for."""

from contextlib import nullcontext
from typing import Any

from . import checks


def progress_bar(wanted: bool, total: int | None, unit: str) -> Any:
    """Return a context manager that gives a tqdm bar if one is `wanted`, and otherwise None."""
    if not checks.flag("progress", wanted):
        return nullcontext()
    tqdm = checks.extra("tqdm.auto", "progress", "progress=True").tqdm
    return tqdm(total=total, unit=unit, desc="sr3nb")
