"""The default fit on real tables as they come, beside a scikit-learn pipeline.

This is how faults of the defaults are found: it lists the tasks that were refused, the slowest, and
those that are furthest behind. Choose a default on the first half of the tables, and judge it on
the second.
"""

from functools import cache, partial

import numpy as np

from sr3nb.estimators import SR3ClassifierCV, SR3RegressorCV

from .. import harness
from ..data import survey
from ..harness import Report, Row

FAR_BEHIND = 0.1
_LISTED = 10
_QUICK_STRIDE = 20


def outcome(task: survey.Task) -> Row:
    """Return the default fit's score and seconds, or the error with which it refused the table."""
    model = SR3ClassifierCV() if task.has_labels else SR3RegressorCV()
    try:
        seconds, _ = harness.timed(partial(model.fit, task.train, task.y_train))
        return {"sr3nb": task.score(model), "seconds": seconds}
    except (TypeError, ValueError) as error:
        return {"error": str(error)}


@cache
def _outcomes(report: Report) -> list[Row]:
    names = survey.tables()[:: _QUICK_STRIDE if report.quick else 1]
    tasks = [task for name in names for task in survey.tasks_of(name)]
    baselines = report.remembered("survey", lambda: list(map(survey.baseline, tasks)))
    for task in tasks[::_QUICK_STRIDE]:  # compiles
        outcome(task)
    return [
        {"table": task.table, "target": task.target, "baseline": baseline, **outcome(task)}
        for task, baseline in zip(tasks, baselines, strict=True)
    ]


def _fitted(rows: list[Row]) -> list[Row]:
    return [row for row in rows if "error" not in row]


def summary(report: Report) -> list[Row]:
    everything, found = _outcomes(report), []
    first, second = (
        [row for row in everything if survey.checksum(row["table"]) % 4 == rest] for rest in (0, 2)
    )
    for name, rows in ("first half", first), ("second half", second), ("all", everything):
        columns = [[row[key] for row in _fitted(rows)] for key in ("sr3nb", "baseline", "seconds")]
        ours, theirs, seconds = np.array(columns)
        found.append(
            {
                "tables": name,
                "tasks": len(rows),
                "refused": len(rows) - ours.size,
                "sr3nb, mean score": f"{ours.mean():.3f}",
                "pipeline, mean score": f"{theirs.mean():.3f}",
                f"over {FAR_BEHIND} behind": f"{np.mean(theirs - ours > FAR_BEHIND):.1%}",
                f"over {FAR_BEHIND} ahead": f"{np.mean(ours - theirs > FAR_BEHIND):.1%}",
                "median fit, s": np.median(seconds),
                "slowest fit, s": seconds.max(),
            }
        )
    return found


def furthest_behind(report: Report) -> list[Row]:
    rows = sorted(_fitted(_outcomes(report)), key=lambda row: row["sr3nb"] - row["baseline"])
    return rows[:_LISTED]


def slowest(report: Report) -> list[Row]:
    return sorted(_fitted(_outcomes(report)), key=lambda row: -row["seconds"])[:_LISTED]


def refused(report: Report) -> list[Row]:
    return [row for row in _outcomes(report) if "error" in row]


SECTIONS = {"summary": summary, "behind": furthest_behind, "slowest": slowest, "refused": refused}

if __name__ == "__main__":
    harness.run_suite(__doc__, SECTIONS, "survey-")
