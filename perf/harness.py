"""Timing, and the writing of tables and plots."""

import argparse
import json
import platform
import re
import shutil
import time
import tracemalloc
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numba
import numpy as np

from . import pages
from .markdown import Row, as_table, blocks, rewrite


def race(
    contenders: Mapping[str, Callable[[], Any]],
    repeats: int = 7,
    answers: dict[str, Any] | None = None,
) -> dict[str, float]:
    """Median seconds, with the contenders run in turn. One that has had 10 s runs no more.

    `answers` is filled with what each returned, so that the very calls timed can be checked.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, run in contenders.items():
            if sum(times[name]) < 10:
                time.sleep(0.15)  # lets the last contender's BLAS threads go idle
                start = time.perf_counter()
                answer = run()
                times[name].append(time.perf_counter() - start)
                if answers is not None:
                    answers[name] = answer
    return {name: float(np.median(each)) for name, each in times.items()}


def peak_bytes(run: Callable[[], Any]) -> int:
    """The most that a call holds at once."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def compared(name: str, against: str, times: Mapping[str, float], wanted: float) -> Row:
    ratio = times["peer"] / times["ours"]
    return {
        "workload": name,
        "against": against,
        "peer, s": times["peer"],
        pages.OURS: times["ours"],
        "times faster": ratio,
        "target": f"{wanted:g}: {verdict(ratio >= wanted)}",
    }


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
        parser.add_argument("--publish", action="store_true", help="update the published figures")
        self.arguments = arguments = parser.parse_args()
        self.sections = getattr(arguments, "sections", None) or list(sections)
        if unknown := set(self.sections) - set(sections):
            parser.error(f"unknown sections: {', '.join(unknown)}")
        if arguments.quick and arguments.publish:
            parser.error("--quick figures are not for publishing")
        self.quick, self._publish = arguments.quick, arguments.publish
        self.scale = 0.1 if self.quick else 1.0
        self.out = arguments.out / "quick" if self.quick else arguments.out
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore")  # contenders are stopped early on purpose

    def remembered(self, name: str, search: Callable[[], Any]) -> Any:
        """A peer's best settings or its scores, which are slow to find. Delete the file to redo."""
        path = self.out / f"settings-{name}.json"
        if not path.exists():
            path.write_text(json.dumps(search()))
        return json.loads(path.read_text())

    def text(self, name: str, text: str) -> None:
        print(f"\n{name}\n{text}", flush=True)
        (self.out / f"{name}.md").write_text(text + "\n", "utf-8")
        if self._publish:
            if not sum(rewrite(page, name, text) for page in (pages.RESULTS, pages.EXPERIMENTS)):
                raise LookupError(f"no page has a place for the table {name}")
            pages.refresh()

    def table(self, name: str, rows: Sequence[Row]) -> None:
        self.text(name, as_table(rows))

    def written(self) -> dict[str, str]:
        """The latest text of each table, from this run or an earlier one."""
        if self._publish:
            return blocks(pages.RESULTS)
        return {path.stem: path.read_text("utf-8") for path in self.out.glob("*.md")}

    def photograph(self, name: str, figure: Any) -> None:
        """For a figure whose colours a palette would spoil."""
        figure.savefig(path := self.out / f"{name}.jpg", dpi=80, pil_kwargs={"quality": 90})
        if self._publish:
            shutil.copy(path, pages.DOCS / "figures")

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
            shutil.copy(path, pages.DOCS / "figures")


def run_sections(description: str | None, sections: Mapping[str, Callable[[Report], Any]]) -> None:
    report = Report(description, list(sections))
    for name in report.sections:
        report.table(name, sections[name](report))


def panels(rows: int, columns: int, width: float = 3.8, height: float = 3.2, **options: Any) -> Any:
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)
