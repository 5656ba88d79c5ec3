"""Measure time and memory, and write a suite's tables and plots.

A suite maps the names of its sections to functions. Each function takes the `Report`, which holds
the command line's options, and returns the rows of the table that has the section's name.
"""

import argparse
import json
import multiprocessing
import platform
import re
import shutil
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np

from . import publish
from .accuracy import Inaccurate
from .publish import Row

RACE_SECONDS = 10  # a contender that has run this long in all is not repeated
PAUSE_SECONDS = 0.15  # before each timed call, so that the last one's BLAS threads go idle


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that a call takes, and its answer."""
    start = time.perf_counter()
    answer = run()
    return time.perf_counter() - start, answer


class Race(NamedTuple):
    """Each contender's median time, and its last answer, so that a timed call can be checked."""

    seconds: dict[Any, float]
    answers: dict[Any, Any]


def race(contenders: Mapping[Any, Callable[[], Any]], repeats: int = 7) -> Race:
    """Time the contenders in turn, so that a change in the machine's speed affects them alike."""
    times: dict[Any, list[float]] = {name: [] for name in contenders}
    answers = {}
    for _ in range(repeats):
        for name, run in contenders.items():
            if sum(times[name]) < RACE_SECONDS:
                time.sleep(PAUSE_SECONDS)
                seconds, answers[name] = timed(run)
                times[name].append(seconds)
    return Race({name: float(np.median(each)) for name, each in times.items()}, answers)


def cost_of_choosing(fit: Callable[..., Any]) -> tuple[float, Any]:
    """Return the time that `fit()` takes to choose lam, in solves at that lam, and its result."""
    with_choice, result = timed(fit)
    one_solve, _ = timed(lambda: fit(lam=result.lam))
    return with_choice / one_solve - 1, result


def peak_bytes(run: Callable[[], Any]) -> int:
    """Return the most memory that a call has allocated at one time."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def process_peak_gb() -> float:
    """Return the most memory that this process has held. See `in_new_process`."""
    import resource  # Windows has none

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function in a process of its own, so that earlier work does not set its peak."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _time_and_send(pipe: Any, function: Callable[..., Any], arguments: Sequence[Any]) -> None:
    warnings.simplefilter("ignore")
    pipe.send("started")
    pipe.send(timed(lambda: function(*arguments)))


def timed_within(limit: float, function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return a call's seconds and answer, or the limit and None if it has to be stopped.

    Compiled code cannot be interrupted, so the call runs in a process of its own.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_time_and_send, args=(theirs, function, arguments))
    process.start()
    theirs.close()  # A failure of the process then raises EOFError here.
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else (limit, None)
    finally:
        process.kill()


def csr_bytes(A: Any) -> int:
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def speedup(ratio: float, wanted: float) -> Row:
    """Return the cells that say how many times faster sr3nb is, and whether that is on target."""
    return {"times faster": ratio, "target": f"{wanted:g}: {verdict(ratio >= wanted)}"}


def compared(workload: str, against: str, times: Mapping[str, float], wanted: float) -> Row:
    """Return the row for a race between the contenders "ours" and "peer"."""
    return {
        "workload": workload,
        "against": against,
        "peer, s": times["peer"],
        publish.OURS: times["ours"],
        **speedup(times["peer"] / times["ours"], wanted),
    }


def against_the_fastest(times: Mapping[str, float], peers: Sequence[str], wanted: float) -> Row:
    """Return the times of "sr3nb" and the peers, and its speed-up over the fastest that ran."""
    fastest = min(times[peer] for peer in peers if peer in times)
    cells = {f"{name}, s": times.get(name, "not run") for name in ("sr3nb", *peers)}
    return {**cells, **speedup(fastest / times["sr3nb"], wanted)}


def column_means(rows: Sequence[Row], columns: Iterable[str]) -> Row:
    return {column: np.mean([row[column] for row in rows]) for column in columns}


def geometric_mean(rows: Sequence[Row], column: str) -> float:
    return float(np.exp(np.mean([np.log(row[column]) for row in rows])))


def describe_machine(packages: Sequence[str]) -> str:
    """Return the processor, the threads, and the versions of those packages that are installed."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    software = [f"Python {platform.python_version()}"]
    for name in ("numba", "numpy", "scipy", *packages):
        try:
            software.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    return f"{processor}, {numba.config.NUMBA_NUM_THREADS} threads; {', '.join(software)}."


class Report:
    """The command line of a script, and the place where its tables and plots go."""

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
        self._publish = arguments.publish
        self.quick = arguments.quick
        self.scale = 0.1 if self.quick else 1.0
        self.out = arguments.out / "quick" if self.quick else arguments.out
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore")  # contenders are stopped early on purpose

    def remembered(self, name: str, search: Callable[[], Any]) -> Any:
        """Return a peer's settings or scores, which are slow to find, from a file if one exists."""
        path = self.out / f"settings-{name}.json"
        if not path.exists():
            path.write_text(json.dumps(search()))
        return json.loads(path.read_text())

    def text(self, name: str, text: str) -> None:
        print(f"\n{name}\n{text}", flush=True)
        (self.out / f"{name}.md").write_text(text + "\n", "utf-8")
        if self._publish:
            publish.record(name, text)

    def table(self, name: str, rows: Sequence[Row]) -> None:
        self.text(name, publish.as_table(rows))

    def written(self) -> dict[str, str]:
        """Return the latest text of each table, from this run or an earlier one."""
        if self._publish:
            return publish.blocks(publish.RESULTS)
        return {path.stem: path.read_text("utf-8") for path in self.out.glob("*.md")}

    def photograph(self, name: str, figure: Any) -> None:
        """Save a figure as a JPEG, for colours that a palette would spoil."""
        path = self.out / f"{name}.jpg"
        figure.savefig(path, dpi=80, pil_kwargs={"quality": 90})
        if self._publish:
            shutil.copy(path, publish.FIGURES)

    def figure(self, name: str, figure: Any) -> None:
        """Save a figure as a small PNG, with a palette of 128 colours and 52 greys for pictures."""
        from PIL import Image

        path = self.out / f"{name}.png"
        figure.savefig(path, dpi=80)
        picture = Image.open(path).convert("RGB")
        colours = picture.quantize(128, Image.Quantize.MAXCOVERAGE).getpalette()
        palette = Image.new("P", (1, 1))
        palette.putpalette(np.linspace(0, 255, 52, dtype=int).repeat(3).tolist() + colours)
        picture.quantize(palette=palette, dither=Image.Dither.NONE).save(path, optimize=True)
        if self._publish:
            shutil.copy(path, publish.FIGURES)


Section = Callable[[Report], Sequence[Row] | None]


def run_suite(description: str | None, sections: Mapping[str, Section], prefix: str = "") -> None:
    """Run the sections that the command line names, and write each one's rows as a table.

    The table's name is `prefix` and the section's. A section that returns None has written its own
    output. A section in which a timed call misses the criterion is not written, and fails the run.
    """
    report = Report(description, list(sections))
    failures = []
    for name in report.sections:
        try:
            rows = sections[name](report)
        except Inaccurate as error:
            failures.append(f"{name} was not written: {error}")
            print(f"\n{failures[-1]}", flush=True)
            continue
        if rows is not None:
            report.table(prefix + name, rows)
    if failures:
        advice = f"If a workload or a peer has changed, delete its settings-*.json in {report.out}."
        raise SystemExit("\n".join([*failures, advice]))


def panels(rows: int, columns: int, width: float = 3.8, height: float = 3.2, **options: Any) -> Any:
    """Return a figure and its axes. The width and height are one panel's, in inches."""
    from matplotlib.figure import Figure

    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)
