"""Pickles of operators name this module, so it stays where it is."""

from typing import Any


def _remake(cls: type, arguments: dict[str, Any]) -> Any:
    """A pickle holds nothing but the constructor's arguments."""
    return cls(**arguments)


remake = _remake
