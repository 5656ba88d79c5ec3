"""Timing, the search for a contender's cheapest settings, and the writing of tables and plots."""

import argparse
import json
import platform
import re
import shutil
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numba
import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
Row = dict[str, Any]


def race(contenders: Mapping[str, Callable[[], Any]], repeats: int = 7) -> dict[str, float]:
    """Median seconds, with the contenders run in turn. One that has had 10 s runs no more."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, run in contenders.items():
            if sum(times[name]) < 10:
                time.sleep(0.15)  # lets the last contender's BLAS threads go idle
                start = time.perf_counter()
                run()
                times[name].append(time.perf_counter() - start)
    return {name: float(np.median(each)) for name, each in times.items()}


def loosest(settings: Iterable[float], is_good: Callable[[float], bool]) -> float | None:
    return next((setting for setting in settings if is_good(setting)), None)


def fewest(is_good: Callable[[int], bool], most: int) -> int | None:
    """The least count that is good, to within 3%."""
    low, high = 0, 4
    while not is_good(high):
        if high >= most:
            return None
        low, high = high, min(2 * high, most)
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if is_good(middle) else (middle, high)
    return high


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def machine(packages: Sequence[str]) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = []
    for name in ("numba", "numpy", "scipy", *packages):
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    processor = named[1] if named else platform.processor()
    threads = numba.config.NUMBA_NUM_THREADS
    software = ", ".join([f"Python {platform.python_version()}", *versions])
    return f"{processor}, {threads} threads; {software}."


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


class Report:
    """The command line of a script, and where its tables and plots go."""

    def __init__(
        self,
        description: str | None,
        sections: Sequence[str] = (),
        parents: Sequence[argparse.ArgumentParser] = (),
    ) -> None:
        parser = argparse.ArgumentParser(description=description, parents=parents)
        if sections:
            parser.add_argument("sections", nargs="*", help=f"all by default: {' '.join(sections)}")
        parser.add_argument("--quick", action="store_true", help="small problems, few repeats")
        parser.add_argument("--out", type=Path, default=Path("build/perf"))
        parser.add_argument("--publish", action="store_true", help="update the figures in docs/")
        self.arguments = arguments = parser.parse_args()
        self.sections = getattr(arguments, "sections", None) or list(sections)
        if unknown := set(self.sections) - set(sections):
            parser.error(f"unknown sections: {', '.join(unknown)}")
        if arguments.quick and arguments.publish:
            parser.error("--quick figures are not for publishing")
        self.quick, self._publish = arguments.quick, arguments.publish
        self.out = arguments.out / "quick" if self.quick else arguments.out
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore")  # contenders are stopped early on purpose

    def remembered(self, name: str, search: Callable[[], Any]) -> Any:
        """A peer's best settings, which take long to find. Delete the file to search again."""
        path = self.out / f"settings-{name}.json"
        if not path.exists():
            path.write_text(json.dumps(search()))
        return json.loads(path.read_text())

    def text(self, name: str, text: str) -> None:
        print(f"\n{name}\n{text}", flush=True)
        (self.out / f"{name}.md").write_text(text + "\n")
        block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        for page in DOCS.glob("*.md") if self._publish else ():
            page.write_text(block.sub(lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page.read_text()))

    def table(self, name: str, rows: Sequence[Row]) -> None:
        header = list(dict.fromkeys(key for row in rows for key in row))
        body = [[_cell(row.get(key, "")) for key in header] for row in rows]
        lines = [header, ["---"] * len(header), *body]
        self.text(name, "\n".join(f"| {' | '.join(line)} |" for line in lines))

    def figure(self, name: str, figure: Any) -> None:
        from PIL import Image

        path = self.out / f"{name}.png"
        figure.savefig(path, dpi=80)
        # A palette keeps the file small; the greys are for photographs.
        picture, palette = Image.open(path).convert("RGB"), Image.new("P", (1, 1))
        colours = picture.quantize(128, Image.Quantize.MAXCOVERAGE).getpalette()
        palette.putpalette(np.linspace(0, 255, 52, dtype=int).repeat(3).tolist() + colours)
        picture.quantize(palette=palette, dither=Image.Dither.NONE).save(path, optimize=True)
        if self._publish:
            (DOCS / "figures").mkdir(exist_ok=True)
            shutil.copy(path, DOCS / "figures")


def panels(rows: int, columns: int, width: float = 3.8, height: float = 3.2, **options: Any) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)
