"""The tables of the user pages, each an extract of the full ones in RESULTS.md."""

from collections.abc import Callable
from pathlib import Path

from .markdown import Row, as_rows, as_table, blocks, rewrite

ROOT = Path(__file__).resolve().parents[1]
DOCS, RESULTS = ROOT / "docs", ROOT / "perf" / "RESULTS.md"
EXPERIMENTS = DOCS / "experiments.md"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]

OURS, STOPPED = "sr3nb at its defaults, s", "sr3nb stopped at the criterion, s"
REFIT = "lasso with a refit"
_ON_HARD_DESIGNS = "SR3Subset", "SR3RegressorCV", "abess", "L0Learn"
Tables = dict[str, str]

PROBLEMS = {
    "flights": "flight delays, sparse 327,346 x 60,782",
    "insteval": "lecture ratings, sparse 73,421 x 4,126",
    "text": "generated text, sparse 20,000 x 50,000",
    "text, logistic": "the same text, logistic loss",
    "dense square": "dense 1010 x 1000",
    "dense tall": "dense 20,000 x 500",
    "dense wide": "dense 500 x 5000",
    "trimmed": "`SR3Optimizer`, 20,000 x 200, trimmed",
    "equality-constrained": "the same, with ten equalities",
}


def comparisons(tables: Tables, *names: str) -> list[Row]:
    """The rows that time our defaults against a peer."""
    return [row for name in names for row in as_rows(tables.get(name, "")) if row.get(OURS)]


def _peer(row: Row) -> str:
    short = "never gets there" in row.get("its settings", "")
    return row["against"] + short * ", which stops short"


def _brief(row: Row) -> Row:
    problem = PROBLEMS.get(row["workload"], row["workload"])
    times = {key: row[key] for key in ("peer, s", OURS, "times faster", STOPPED) if key in row}
    return {"problem": problem, "peer": _peer(row), **times}


def _compact(*names: str) -> Callable[[Tables], list[Row]]:
    def place(row: Row) -> int:
        return [*PROBLEMS, row["workload"]].index(row["workload"])

    return lambda tables: [_brief(row) for row in sorted(comparisons(tables, *names), key=place)]


def _headline(tables: Tables) -> list[Row]:
    def against(row: Row) -> str:
        ratio = float(row["times faster"].replace(",", ""))
        times = max(ratio, 1 / ratio)
        figure = f"{times:.0f}" if times >= 10 else f"{times:.1f}"
        peer = "the fastest lasso" if "lasso" in row["against"] else f"{row['against']}'s SR3"
        return f"{figure} times {'faster' if ratio >= 1 else 'slower'} than {peer}"

    rows, found = [], comparisons(tables, "sparse", "dense", "lasso")
    for name in "flights", "text", "dense wide":
        if races := [row for row in found if row["workload"] == name]:
            row = {"problem": PROBLEMS[name], "time": f"{races[0][OURS]} s"}
            rows.append({**row, "against": "; ".join(map(against, races))})
    return rows


def _columns(name: str, *kept: str) -> Callable[[Tables], list[Row]]:
    def extract(tables: Tables) -> list[Row]:
        rows = [{key: row[key] for key in kept if key in row} for row in as_rows(tables[name])]
        return [
            row for row in rows if any(list(row.values())[1:])
        ]  # not a summary of other columns

    return extract


def _mean_f1(tables: Tables) -> list[Row]:
    return _columns("hard-supports", *_ON_HARD_DESIGNS)(tables)[-1:]


def _prediction(tables: Tables) -> list[Row]:
    def cell(row: Row, name: str) -> str:
        count = row[f"{name}, features"]
        return f"{row[f'{name}, R²']} ({count})" if count else "not run"

    names = "sr3nb", "abess", REFIT, "LassoCV"
    return [
        {"data": row["data"], **{name: cell(row, name) for name in names}}
        for row in as_rows(tables["prediction"])
        if row.get("sr3nb, R²")
    ]


def _sizes(tables: Tables) -> list[Row]:
    rows = [
        {
            "entries": row["entries"],
            "one solve, s": row["s"],
            "GB beside A": float(row["peak MB"]) / 1e3,
        }
        for row in as_rows(tables["scaling"])
    ]
    return rows + [
        {"entries": row["entries"], "one solve, s": row["now, s"], "GB beside A": row["peak GB"]}
        for row in as_rows(tables["huge-solve"])
    ]


def _dask(tables: Tables) -> list[Row]:
    wanted = "text-10x", "dense", "over the workers", "the most memory", "s to the true support"
    rows = _columns("distributed", "measure", "value")(tables)
    return [row for row in rows if row["measure"].startswith(wanted)]


EXTRACTS: dict[str, Callable[[Tables], list[Row]]] = {
    "headline": _headline,
    "headline-supports": _mean_f1,
    "brief-regression": _compact("sparse", "lasso", "logistic", "dense", "sindy"),
    "brief-images": _compact("images", "denoise"),
    "brief-startup": _compact("startup"),
    "brief-supports": _columns(
        "supports", "design", "sr3nb", "abess", REFIT, "skglm MCP", "LassoCV"
    ),
    "brief-hard": _columns("hard-supports", "design", *_ON_HARD_DESIGNS),
    "brief-dense-fit": _columns("dense-fit", "data", 'refit="dense"', "ridge", "lasso"),
    "brief-dense-search": _columns(
        "dense-search", "workload", "sr3nb, s", "LassoCV, s", "glmnet, s", "adelie, s"
    ),
    "brief-subset-speed": _columns("subset-speed", "design", "SR3Subset, s", "abess, s"),
    "brief-prediction": _prediction,
    "brief-search-speed": _columns(
        "search-speed", "workload", "sr3nb, s", "abess, s", f"{REFIT}, s", "LassoCV, s"
    ),
    "brief-losses": _columns(
        "losses-held-out",
        "data",
        "loss",
        "sr3nb",
        "its features",
        "tuned lasso",
        "lasso's features",
    ),
    "brief-losses-speed": _columns("losses-speed", "data", "sr3nb, s", "glmnet, s", "adelie, s"),
    "brief-losses-supports": _columns(
        "losses-supports", "design", "SR3Subset", "SR3ClassifierCV", "abess"
    ),
    "brief-sizes": _sizes,
    "brief-huge-searches": _columns(
        "huge-searches", "fit", "s", "features", "peak GB of the process"
    ),
    "brief-chosen-lam": _columns(
        "chosen-lam", "job", "dB below the best, mean", "at worst", "dB above Wiener, mean"
    ),
    "brief-mixed": _columns(
        "mixed-effects", "fit", "fixed effects right", "random effects right", "s"
    ),
    "brief-mixed-large": _columns(
        "mixed-large", "rows", "groups", "s", "peak GB", "effects wrong, of 100"
    ),
    "brief-stable": lambda tables: as_rows(tables["stable-terms"]),
    "brief-distributed": _dask,
    "brief-ratings": lambda tables: as_rows(tables["completion-ratings"]),
    "brief-completion": _columns(
        "completion-large", "R", "s", "held-out relative error", "peak GB of the process"
    ),
}


def extracts() -> Tables:
    tables = blocks(RESULTS)
    found = {name: extract(tables) for name, extract in EXTRACTS.items()}
    texts = {name: as_table(rows) if rows else "Not measured yet." for name, rows in found.items()}
    return {**texts, "brief-machine": tables["machine"]}


def refresh() -> None:
    for name, text in extracts().items():
        for page in PAGES:
            rewrite(page, name, text)


if __name__ == "__main__":
    refresh()
