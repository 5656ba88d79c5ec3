"""The pictures of the manual, drawn from the examples on their own pages."""

import re
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from .dynamics import rates
from .harness import Report, panels
from .pages import DOCS


def _examples(page: str) -> Any:
    """What the page's code leaves behind."""
    names: dict[str, Any] = {}
    exec(
        "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", (DOCS / page).read_text("utf-8"))),
        names,
    )
    return SimpleNamespace(**names)


def _shown(rows: int, top: float, pictures: dict[str, np.ndarray]) -> Any:
    figure, axes = panels(rows, len(pictures) // rows, 3.1, 3.3)
    for ax, (title, picture) in zip(axes.ravel(), pictures.items(), strict=True):
        ax.imshow(np.clip(np.nan_to_num(picture) / top, 0, 1), cmap="gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize=10)
        ax.axis("off")
    return figure


def _fused(e: Any) -> Any:
    figure, (apart, together) = panels(1, 2, 4.2, 3, sharey=True)
    for rows, line, label, fit in zip(
        e.people, e.lines, e.fused.labels, e.fused.refitted, strict=True
    ):
        own = np.linalg.lstsq(line, rows["Reaction"], rcond=None)[0]
        apart.plot(rows["Days"], line @ own, color=f"C{label}", linewidth=1)
        together.plot(rows["Days"], line @ fit, color=f"C{label}")
    apart.set(title="each on its own", xlabel="days", ylabel="reaction time, ms")
    together.set(title=f"fused into {e.fused.labels.max() + 1} groups", xlabel="days")
    return figure


def _schools(e: Any) -> Any:
    (figure, ax), model, ends = panels(1, 1, 6, 3.6), e.model, np.array([-3, 3])
    ax.plot(e.exam["standLRT"], e.exam["normexam"], ".", color="0.8", markersize=2)
    level = model.intercept_ + e.X[model.feature_names_in_[1:]].mean() @ model.coef_[1:]
    for u in model.random_effects_.values():
        own = ax.plot(ends, level + u[0] + (model.coef_[0] + u[1]) * ends, "C0", linewidth=0.5)
    common = ax.plot(ends, level + model.coef_[0] * ends, "C1", linewidth=2.5)
    ax.legend(own + common, ["each school", "a new school"])
    ax.set(xlabel="reading test", ylabel="exam score", xlim=ends)
    return figure


def _bounded(e: Any) -> Any:
    figure, axes = panels(1, 2, 4.2, 3, sharey=True)

    def gone(_: float, state: np.ndarray, *__: Any) -> float:
        return np.linalg.norm(state) - 1e4

    gone.terminal = True
    for ax, model in zip(axes, (e.plain, e.stable), strict=True):
        for start in 40 * np.random.default_rng(0).standard_normal((20, 3)):
            path = solve_ivp(
                lambda _, s, W: rates(W, s),
                (0, 2),
                start,
                events=gone,
                args=[model.coefficients()],
                rtol=1e-8,
            )
            ax.semilogy(path.t, np.linalg.norm(path.y, axis=0), "C0", linewidth=0.7)
        ax.set(title=type(model.optimizer).__name__, xlabel="time", ylim=(1, 1e4), xlim=(-0.05, 2))
    axes[0].set(ylabel="distance from the origin")
    return figure


def main() -> None:
    report, e = Report(__doc__), _examples("applications.md")
    before = {
        "noisy": e.noisy,
        "blurred": e.blurred,
        "a quarter seen": e.face * e.observed[..., None],
    }
    after = {"denoise": e.denoised, "deblur": e.sharpened, "inpaint": e.painted}
    after = {f"{name}, lam {result.lam:.2g}": result.x for name, result in after.items()}
    report.photograph("restored", _shown(2, 255, before | after))
    figure, ax = panels(1, 1, 7, 2.8)
    ax.plot(e.nile["time"], e.nile["value"], ".", color="0.5", label="measured")
    ax.plot(e.nile["time"], e.steps.averaged, drawstyle="steps-mid", label="steps.averaged")
    ax.set(xlabel="year", ylabel="flow, 10⁸ m³")
    ax.legend()
    report.figure("nile", figure)
    report.figure("schools", _schools(_examples("mixed.md")))
    report.figure("bounded", _bounded(_examples("stable.md")))
    wall = {"40% seen": e.holes, f"complete_matrix, rank {e.completed.rank}": e.completed.x}
    report.figure("completed", _shown(1, 255, wall))
    report.figure("fused", _fused(e))
    e = _examples("from-pylops.md")
    scans = {f"{e.lines.size} of 200 lines": abs(e.A.H @ e.b), "with total variation": e.scan}
    report.figure("mri", _shown(1, 1, scans))


if __name__ == "__main__":
    main()
