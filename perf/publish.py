"""Rewrite the generated tables of the README and docs/performance.md from RESULTS.md.

Nothing is timed. A generated block stands between `<!-- name -->` and `<!-- end -->`. RESULTS.md
has the full tables, and `EXTRACTS` says which of their rows and columns the user's pages show.
"""

import argparse
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
FIGURES = DOCS / "figures"
RESULTS = ROOT / "perf" / "RESULTS.md"
README = ROOT / "README.md"
PERFORMANCE = DOCS / "performance.md"
EXPERIMENTS = DOCS / "experiments.md"

# Headings that both the suites and the extracts use.
OURS = "sr3nb at its defaults, s"
STOPPED = "sr3nb stopped at the criterion, s"
RELAXED = "relaxed lasso"
INTERVALS = "effects covered", "zeros covered", "false discovery rate", "power", "width"

Row = dict[str, Any]
Tables = dict[str, str]  # the text of each block, by name
Extract = Callable[[Tables], list[Row]]

_BLOCK = re.compile(r"<!-- (?!end )([\w-]+) -->\n(.*?)<!-- end -->", re.DOTALL)


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if type(value) is int else str(value)


def number(cell: str) -> float:
    return float(cell.replace(",", ""))


def as_table(rows: Sequence[Row]) -> str:
    """Return a Markdown table with a column for each key that any row has."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    body = [[_cell(row.get(key, "")) for key in header] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *body])


def as_rows(table: str) -> list[Row]:
    """Return the rows of a Markdown table, with their cells as text."""
    lines = [line for line in table.splitlines() if line.startswith("|")]
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return [dict(zip(cells[0], line, strict=True)) for line in cells[2:]]


def blocks(page: Path) -> Tables:
    return {name: text.strip() for name, text in _BLOCK.findall(page.read_text("utf-8"))}


def rewrite(page: Path, name: str, text: str) -> bool:
    """Put `text` into the page's block of that name, and return whether the page has one."""
    if name not in blocks(page):
        return False
    block = f"<!-- {name} -->\n\n{text}\n\n<!-- end -->"
    whole = _BLOCK.sub(lambda old: block if old[1] == name else old[0], page.read_text("utf-8"))
    page.write_text(whole, "utf-8")
    return True


# What the user's pages call each workload, in the order in which they list them.
PROBLEMS = {
    "flights": "flight delays, sparse 327,346 x 60,782",
    "insteval": "lecture ratings, sparse 73,421 x 4,126",
    "text": "generated text, sparse 20,000 x 50,000",
    "text, logistic": "generated text, logistic loss",
    "dense square": "dense 1010 x 1000",
    "dense tall": "dense 20,000 x 500",
    "dense wide": "dense 500 x 5000",
    "trimmed": "a tenth of the rows trimmed",
    "equality-constrained": "ten equality constraints",
}


def comparisons(tables: Tables, *names: str) -> list[Row]:
    """Return the rows of the named tables that time sr3nb's defaults against a peer."""
    return [row for name in names for row in as_rows(tables.get(name, "")) if row.get(OURS)]


def _peer(row: Row) -> str:
    stops_short = "never gets there" in row.get("its settings", "")
    return f"{row['against']}, which stops short" if stops_short else row["against"]


def _races(*names: str) -> Extract:
    """Return the extract that has the times of those tables, with the rows in order of problem."""

    def place(row: Row) -> int:
        return [*PROBLEMS, row["workload"]].index(row["workload"])

    def shown(row: Row) -> Row:
        times = {key: row[key] for key in ("peer, s", OURS, "times faster", STOPPED) if key in row}
        problem = PROBLEMS.get(row["workload"], row["workload"])
        return {"problem": problem, "peer": _peer(row), **times}

    return lambda tables: [shown(row) for row in sorted(comparisons(tables, *names), key=place)]


def _headline(tables: Tables) -> list[Row]:
    """Return one row for each race, so that a ratio stands beside the two times that gave it."""

    def shown(row: Row) -> Row:
        ratio = number(row["times faster"])
        times = max(ratio, 1 / ratio)
        figure = f"{times:.0f}" if times >= 10 else f"{times:.1f}"
        if "lasso" in row["against"]:
            peer = f"the fastest lasso: {_peer(row).replace(' lasso', '')}"
        else:
            peer = f"SR3 in {_peer(row)}"
        return {
            "problem": PROBLEMS[row["workload"]],
            "peer": peer,
            "peer, s": row["peer, s"],
            "sr3nb, s": row[OURS],
            "sr3nb is": f"{figure} times {'faster' if ratio >= 1 else 'slower'}",
        }

    races = comparisons(tables, "sparse", "dense", "lasso")
    workloads = "flights", "text", "dense wide"
    return [shown(row) for name in workloads for row in races if row["workload"] == name]


def _columns(name: str, *columns: str | Mapping[str, str]) -> Extract:
    """Return the extract that has some columns of a table. A mapping gives them new headings.

    A row with none of the figures, which is a summary of other columns, is left out.
    """
    headings: dict[str, str] = {}
    for each in columns:
        headings |= {each: each} if isinstance(each, str) else each

    def extract(tables: Tables) -> list[Row]:
        rows = [{new: row[old] for old, new in headings.items()} for row in as_rows(tables[name])]
        return [row for row in rows if any(list(row.values())[1:])]

    return extract


def _in(metric: str, *columns: str) -> dict[str, str]:
    """Return headings that name the metric of those columns."""
    return {column: f"{column}, {metric}" for column in columns}


_HARD_DESIGN_F1 = _in("F1", "SR3Subset", "SR3RegressorCV", "abess", "L0Learn")


def _mean_f1(tables: Tables) -> list[Row]:
    return _columns("hard-supports", _HARD_DESIGN_F1)(tables)[-1:]


_TASKS = PROBLEMS | {
    "titles": "years of film titles, sparse 58,788 x 24,087",
    "short text": "generated text, sparse 9,000 x 60,000",
}


def _searches(*wanted: str) -> Extract:
    """Return the extract of the sparse searches, with each fit's score beside its time."""

    def shown(row: Row) -> Row:
        name, _, labels = row["task"].partition(", ")
        cells = {"data": _TASKS[name], "score": "log loss" if labels else "R²"}
        for fit in "sr3nb", "glmnet", "adelie":
            score = row[f"{fit}, score"]
            cells[fit] = f"{row[f'{fit}, s']} s" + (f", {number(score):.3f}" if score else "")
        return cells

    def extract(tables: Tables) -> list[Row]:
        rows = as_rows(tables["sparse-searches"])[:-1]
        return [shown(row) for row in rows if row["task"].startswith(wanted or "")]

    return extract


def _real_responses(tables: Tables) -> list[Row]:
    names = {"real-regressions": "R²", "real-labels": "log loss"}
    figures = "sr3nb", "lasso", "sr3nb, features", "lasso, features"
    return [
        {"data": row["data"], "score": score} | {key: row[key] for key in figures}
        for name, score in names.items()
        for row in as_rows(tables[name])
        if row["target"]
    ]


def _survey(tables: Tables) -> list[Row]:
    everything = as_rows(tables["survey-summary"])[-1]
    return [{name: cell for name, cell in everything.items() if name != "tables"}]


def _calibration(tables: Tables) -> list[Row]:
    means = [row for row in as_rows(tables["calibration"]) if row["design"] == "mean"]
    return [{key: row[key] for key in ("case", "method", *INTERVALS)} for row in means]


def _sizes(tables: Tables) -> list[Row]:
    sizes = [
        (row["entries"], row["s"], number(row["peak MB"]) / 1e3)
        for row in as_rows(tables["scaling"])
    ]
    sizes += [
        (row["entries"], row["now, s"], row["peak GB"]) for row in as_rows(tables["huge-solve"])
    ]
    headings = "nonzeros of A", "one solve, s", "peak memory beside A, GB"
    return [dict(zip(headings, size, strict=True)) for size in sizes]


def _dask(tables: Tables) -> list[Row]:
    wanted = "text-10x", "dense", "over the workers", "the most memory", "s to the true support"
    rows = _columns("distributed", "measure", "value")(tables)
    return [row for row in rows if row["measure"].startswith(wanted)]


_PROCESS_PEAK = {"peak GB of the process": "peak memory of the process, GB"}
_TIME = {"s": "time, s"}

EXTRACTS: dict[Path, dict[str, Extract]] = {
    README: {
        "headline-searches": _searches("flights", "titles", "text"),
        "headline": _headline,
        "headline-supports": _mean_f1,
    },
    PERFORMANCE: {
        "single-solves": _races("sparse", "lasso", "logistic", "dense"),
        "paths": _columns("paths", "workload", "50 solves, s", "path, s", "times faster"),
        "nonconvex": _columns(
            "nonconvex", "workload", "R", _TIME, {"over L1's": "times as long as L1"}
        ),
        "sparse-searches": _searches(),
        "dense-refit": _columns(
            "dense-fit", "task", 'refit="dense", s', 'refit="dense", score', "ridge, score"
        ),
        "survey": _survey,
        "real-responses": _real_responses,
        "low-signal": _columns(
            "low-signal",
            "signal to noise",
            *_in("test error", "sr3nb", RELAXED).values(),
            *_in("F1", "sr3nb", RELAXED).values(),
        ),
        "dense-search": _columns(
            "dense-search",
            "workload",
            {"sr3nb, s": "SR3RegressorCV, s"},
            "LassoCV, s",
            "glmnet, s",
            "adelie, s",
        ),
        "from-a-frame": _columns(
            "from-a-frame",
            "frame",
            "sr3nb, s",
            {"over a ready matrix": "times as long as from CSR"},
            "glum, s",
            "sr3nb, score",
            "glum, score",
        ),
        "term-kappas": _columns(
            "term-kappas",
            "score",
            "a kappa for each term",
            "one kappa",
            "for each term, s",
            "one kappa, s",
        ),
        "clicks": _columns("clicks", "measure", "value"),
        "hard-supports": _columns("hard-supports", "design", _HARD_DESIGN_F1),
        "supports": _columns(
            "supports",
            "design",
            {"sr3nb": "SR3RegressorCV, F1"},
            _in("F1", "abess", RELAXED, "skglm MCP", "LassoCV"),
        ),
        "subset-speed": _columns("subset-speed", "design", "SR3Subset, s", "abess, s"),
        "losses-held-out": _columns(
            "losses-held-out",
            "data",
            "loss",
            _in("held-out deviance", "sr3nb", "tuned lasso"),
            {"its features": "sr3nb, features", "lasso's features": "tuned lasso, features"},
        ),
        "losses-speed": _columns("losses-speed", "data", "sr3nb, s", "glmnet, s", "adelie, s"),
        "losses-supports": _columns(
            "losses-supports", "design", _in("F1", "SR3Subset", "SR3ClassifierCV", "abess")
        ),
        "calibration": _calibration,
        "real-tables": _columns("real-tables", "kind", *INTERVALS[:-1], "with an interval"),
        "many-levels": _columns("many-levels", "factors", "infer, s", "pyfixest, s"),
        "beside-hidimstat": _columns("beside-hidimstat", "design", "method", *INTERVALS, _TIME),
        "images": _races("images", "denoise"),
        "chosen-lam": _columns(
            "chosen-lam",
            "job",
            {
                "dB below the best, mean": "mean PSNR below the best lam's, dB",
                "at worst": "at worst, dB",
                "dB above Wiener, mean": "mean PSNR above Wiener's, dB",
            },
        ),
        "ratings": _columns("completion-ratings", "predictor", "held-out RMSE, stars"),
        "completion": _columns(
            "completion-large", "R", _TIME, "held-out relative error", _PROCESS_PEAK
        ),
        "mixed-effects": _columns(
            "mixed-effects",
            "fit",
            {
                "fixed effects right": "fixed effects, share right",
                "random effects right": "random effects, share right",
            },
            _TIME,
        ),
        "mixed-large": _columns(
            "mixed-large",
            "rows",
            "groups",
            _TIME,
            {"peak GB": "peak memory of the fit, GB"},
            "effects wrong, of 100",
        ),
        "sindy": _races("sindy"),
        "stable": _columns(
            "stable-terms",
            "system",
            "optimizer",
            {"terms": "terms kept", "wrong or missing": "terms wrong or missing"},
            _TIME,
        ),
        "sizes": _sizes,
        "huge-searches": _columns(
            "huge-searches", "fit", _TIME, {"features": "features kept"}, _PROCESS_PEAK
        ),
        "dask": _dask,
        "startup": _races("startup"),
    },
}


def extracts() -> dict[Path, Tables]:
    """Return, for each page, the text that each of its generated blocks should have."""
    tables = blocks(RESULTS)
    texts = {
        page: {name: as_table(extract(tables)) for name, extract in wanted.items()}
        for page, wanted in EXTRACTS.items()
    }
    texts[PERFORMANCE]["machine"] = tables["machine"]
    return texts


def refresh() -> None:
    for page, texts in extracts().items():
        for name, text in texts.items():
            if not rewrite(page, name, text):
                raise LookupError(f"{page.name} has no block <!-- {name} -->")


def record(name: str, text: str) -> None:
    """Publish a newly measured table, and rewrite the extracts."""
    if not (rewrite(RESULTS, name, text) or rewrite(EXPERIMENTS, name, text)):
        raise LookupError(f"no page has a place for the table {name}")
    refresh()


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    refresh()
