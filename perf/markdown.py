"""Markdown tables, and the marked blocks of a page that hold them."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

Row = dict[str, Any]
_BLOCK = re.compile(r"<!-- (?!end )([\w-]+) -->\n(.*?)<!-- end -->", re.DOTALL)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def as_table(rows: Sequence[Row]) -> str:
    header = list(dict.fromkeys(key for row in rows for key in row))
    body = [[_cell(row.get(key, "")) for key in header] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *body])


def as_rows(table: str) -> list[Row]:
    """The cells, as text."""
    lines = [line for line in table.splitlines() if line.startswith("|")]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return [dict(zip(cells[0], line, strict=True)) for line in cells[2:]]


def blocks(page: Path) -> dict[str, str]:
    return {name: text.strip() for name, text in _BLOCK.findall(page.read_text("utf-8"))}


def rewrite(page: Path, name: str, text: str) -> bool:
    """Put `text` into the page's block of that name, if it has one."""
    if name not in blocks(page):
        return False
    block = f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"
    whole = _BLOCK.sub(lambda old: block if old[1] == name else old[0], page.read_text("utf-8"))
    page.write_text(whole, "utf-8")
    return True
