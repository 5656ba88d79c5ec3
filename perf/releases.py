"""The working tree against an earlier revision, timed in turns in one run."""

import argparse
import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .harness import Report, Row
from .release_cases import SECTIONS

ROOT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "b3a6804"  # 0.2.0
SECONDS = 3.0  # a case's rounds end once each side has had this long


def unpacked(revision: str, folder: Path) -> Path:
    """The folder that holds the revision's package."""

    def git(*arguments: str) -> bytes:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
        if done.returncode:
            raise SystemExit(f"cannot unpack {revision}: {done.stderr.decode().strip()}")
        return done.stdout

    commit = git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()
    root = folder / commit[:12]
    with tarfile.open(fileobj=io.BytesIO(git("archive", commit, "sr3nb"))) as archive:
        archive.extractall(root, filter="data")
    return root


class Side:
    """A process that has imported sr3nb from `root`."""

    def __init__(self, root: Path, folder: Path) -> None:
        # Numba's cache misses a change to a callee in another file, so each source gets its own.
        source = b"".join(path.read_bytes() for path in sorted(root.glob("sr3nb/**/*.py")))
        cache = folder / f"numba-{hashlib.sha256(source).hexdigest()[:12]}"
        self._root = root
        self.process = subprocess.Popen(
            [sys.executable, "-m", "perf.release_worker", str(root)],
            cwd=ROOT,
            env={**os.environ, "NUMBA_CACHE_DIR": str(cache)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def ask(self, **request: Any) -> None:
        print(json.dumps(request), file=self.process.stdin, flush=True)

    def answer(self) -> Any:
        if not (line := self.process.stdout.readline()):
            raise SystemExit(f"the process for {self._root} failed; its error is above")
        return json.loads(line)


@contextmanager
def both_sides(revision: str, out: Path) -> Iterator[list[Side]]:
    folder = out.resolve() / "releases"
    sides = [Side(root, folder) for root in (unpacked(revision, folder), ROOT)]
    with sides[0].process, sides[1].process:  # each ends when its input closes
        yield sides


def compare(sides: list[Side], section: str, name: str, quick: bool) -> Row:
    for side in sides:  # untimed, so both may compile at once
        side.ask(do="prepare", section=section, name=name, scale=0.1 if quick else 1.0)
    before, now = (side.answer() for side in sides)
    times: dict[Side, list[float]] = {side: [] for side in sides}
    for turn in range(1 if quick else 7):
        if max(map(sum, times.values())) > SECONDS * (1 if turn >= 3 else 8):
            break
        for side in sides[:: -1 if turn % 2 else 1]:
            time.sleep(0.15)  # lets the other side's BLAS threads go idle
            side.ask(do="time")
            times[side].append(side.answer())
    old, new = (float(np.median(each)) for each in times.values())
    row = {"case": name, "before, s": old, "now, s": new, "times faster": old / new}
    row["rounds"] = len(times[sides[0]])
    for measure in before:
        digits = 10 if measure == "objective" else 6
        row[f"{measure}, before / now"] = " / ".join(
            f"{each[measure]:.{digits}g}" for each in (before, now)
        )
    return row


def main() -> None:
    options = argparse.ArgumentParser(add_help=False)
    options.add_argument(
        "--against", default=LAST_RELEASE, metavar="GIT_REV", help="the last release by default"
    )
    report = Report(__doc__, list(SECTIONS), [options])
    if report.arguments.publish:
        raise SystemExit("these tables are not published; they go to the folder --out")
    print(f"before: {report.arguments.against}; now: the working tree")
    with both_sides(report.arguments.against, report.arguments.out) as sides:
        for section in report.sections:
            rows = [compare(sides, section, name, report.quick) for name in SECTIONS[section]]
            report.table(f"releases-{section}", rows)


if __name__ == "__main__":
    main()
