"""Rerun the experiments of the SR3 paper. docs/experiments.md describes each, with its results.

The parts of this file are in the order of `SECTIONS`, at its end. Each part ends in a function
that draws the experiment's figure and returns its table.
"""

import itertools
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import lasso_path

import sr3nb
from sr3nb import theory
from sr3nb.applications import complete_matrix, deblur, fuse_tasks, recover_steps
from sr3nb.operators import TightFrame

from .data import datasets, pictures
from .data.pictures import DEBLUR_KAPPA, DEBLUR_LAM, snr
from .harness import Report, Row, panels, run_suite, timed
from .peers import baselines

LEAST_ENTRY = 0.01  # a smaller coefficient counts as zero


def _span(values: Any, spec: str = "") -> str:
    return f"{min(values):{spec}} to {max(values):{spec}}"


# The path: true against false discoveries, for SR3 and the lasso.


def discoveries(d: int, seed: int) -> dict[str, np.ndarray]:
    """Return each method's true positive rate and false discovery proportion along its path."""
    rng = np.random.default_rng(seed)
    truth = np.arange(d) < d // 5
    A = rng.standard_normal((d + 10, d))
    b = A @ (4.0 * truth) + rng.standard_normal(d + 10)
    results = sr3nb.Problem(A, b, kappa=d / 10).path(n_lams=150)
    supports = {
        "SR3": np.array([result.support for result in results]),
        "lasso": lasso_path(A, b, alphas=300, eps=1e-2)[1].T != 0,
    }
    return {
        name: np.array(
            [found[:, truth].mean(1), found[:, ~truth].sum(1) / np.maximum(found.sum(1), 1)]
        )
        for name, found in supports.items()
    }


def before_the_first_mistake(curve: np.ndarray) -> float:
    """Return the share of the true features that are found before any false one."""
    return float(curve[0, np.cumsum(curve[1]) == 0].max())


def path(report: Report) -> list[Row]:
    runs = [discoveries(200, 0)] if report.quick else [discoveries(1000, seed) for seed in range(5)]
    figure, ax = panels(1, 1, 5)
    for name, curve in runs[0].items():
        ax.plot(*curve, ".-", label=name)
    ax.set(
        xlabel="share of the true features found",
        ylabel="share of discoveries that are false",
        ylim=(-0.02, 0.7),
    )
    ax.legend()
    report.figure("paper-path", figure)
    rows = []
    for name, paper in ("SR3", "1.00"), ("lasso", "errs early"):
        shares = [round(before_the_first_mistake(run[name]), 2) for run in runs]
        ours = _span(shares, ".2f") if min(shares) < max(shares) else f"{shares[0]:.2f}"
        heading = "share of the true features found before the first false one"
        rows.append({heading: name, "paper": paper, "ours": ours})
    return rows


# Noise: the best F1 of the support along a path.


def best_f1_scores(sigma: float, seed: int) -> list[float]:
    """Return the best F1 along SR3's path and along the lasso's, under noise of deviation sigma."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((200, 500))
    truth = datasets.spikes(rng)
    b = A @ truth + sigma * rng.standard_normal(200)
    problem = sr3nb.Problem(A, b, kappa=100)
    ours = [r.w for r in problem.path(lams=problem.lam_max() * np.geomspace(1, 0.02, 60))]
    theirs = lasso_path(A, b, alphas=60, eps=0.02)[1].T
    return [max(datasets.f1(abs(w) > LEAST_ENTRY, truth != 0) for w in ws) for ws in (ours, theirs)]


def noise(report: Report) -> list[Row]:
    sigmas, trials = (np.arange(0, 5, 2), 2) if report.quick else (np.arange(0, 4.1, 0.5), 20)
    scores = [[best_f1_scores(sigma, seed) for seed in range(trials)] for sigma in sigmas]
    means = np.mean(scores, axis=1)
    figure, ax = panels(1, 1, 5)
    ax.plot(sigmas, means, ".-", label=["SR3", "lasso"])
    ax.set(xlabel="standard deviation of the noise", ylabel=f"best F1, mean of {trials}")
    ax.legend()
    report.figure("paper-noise", figure)
    rows = []
    for sigma, (ours, theirs) in zip(sigmas, means, strict=True):
        if sigma % 2 == 0:
            scores = {"SR3, F1": f"{ours:.3f}", "lasso, F1": f"{theirs:.3f}"}
            rows.append({"noise": f"{sigma:g}", "paper": "SR3 higher", **scores})
    return rows


# Compressed sensing: how often some lam gives exactly the true support.


def _solutions(method: str, R: Any, A: np.ndarray, b: np.ndarray) -> Iterator[np.ndarray]:
    """Return a method's solutions along falling lams: 20 for SR3, and 10 for a baseline."""
    if method.startswith("SR3"):
        problem = sr3nb.Problem(A, b, kappa=5.0)
        lams = problem.lam_max(R) * np.geomspace(0.9, 0.01 if R.convex else 0.001, 20)
        if method == "SR3, default":
            return (problem.solve(R, lam=lam).w for lam in lams)
        options = {"method": "pg", "tol": 1e-4, "max_iter": 3000}
        if method == "SR3, warm path":
            return (result.w for result in problem.path(R, lams=lams, **options))
        return (problem.solve(R, lam=lam, **options).w for lam in lams)
    lams = abs(A.T @ b).max() * np.geomspace(0.5, 1e-4, 10)
    if method == "proximal gradient":
        runs = (baselines.proximal_gradient(A, b, lam, R.prox) for lam in lams)
        return (baselines.until_still(run, 1e-4, 500)[0] for run in runs)
    runs = (baselines.reweighted(A, b, lam, 1.0 if R.convex else 0.5, sparsity=30) for lam in lams)
    return (baselines.until_still(run, 1e-4, 60)[0] for run in runs)


def recovers(method: str, R: Any, kind: str, m: int, seed: int) -> bool:
    """Return whether some lam gives the true support, from m measurements of that kind."""
    rng = np.random.default_rng([seed, m])
    A = rng.standard_normal((m, 500)) if kind == "Gaussian" else rng.random((m, 500))
    truth = datasets.spikes(rng)
    b = A @ truth + 0.1 * rng.standard_normal(m)
    for w in _solutions(method, R, A, b):
        found = abs(w) > LEAST_ENTRY
        if (found == (truth != 0)).all():
            return True
        if found.sum() > 3 * np.count_nonzero(truth):  # smaller lams only add more
            break
    return False


def sensing(report: Report) -> list[Row]:
    sizes, trials = ([120], 1) if report.quick else ([80, 100, 120, 160, 240], 10)
    in_table = [m for m in sizes if m in (100, 120)]
    penalties = {"L1": sr3nb.L1(), "L0": sr3nb.L0(), "L1/2": sr3nb.Lp(0.5), "CAD": sr3nb.CAD(0.5)}
    figure, axes = panels(2, 4, 2.9, 2.5, sharex=True, sharey=True)
    rows = []
    cases = itertools.product(("Gaussian", "uniform"), penalties.items())
    for (kind, (name, R)), ax in zip(cases, axes.flat, strict=True):
        methods = ["SR3, Algorithm 1", "SR3, warm path", "SR3, default", "proximal gradient"]
        if name in ("L1", "L1/2"):
            methods.append("reweighted LS")
        row = {"matrix": kind, "R": name}
        for method, marker in zip(methods, "v^oxs", strict=False):
            wins = {
                m: sum(recovers(method, R, kind, m, seed) for seed in range(trials))
                for m in (in_table if method == "SR3, warm path" else sizes)
            }
            ax.plot(wins.keys(), wins.values(), marker=marker, fillstyle="none", label=method)
            row[method] = " / ".join(str(wins[m]) for m in in_table)
        rows.append(row)
        ax.set(title=f"{name}, {kind}")
    figure.supxlabel("measurements")
    figure.supylabel(f"exact supports of {trials}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    report.figure("paper-sensing", figure)
    return rows


# Analysis with a random tight frame: SR3's w against C x from reweighted least squares.


def _frame_coefficients(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the true coefficients in the frame, SR3's, and those of reweighted least squares."""
    rng = np.random.default_rng(seed)
    C = np.linalg.qr(rng.standard_normal((1024, 512)))[0]
    A = rng.standard_normal((128, 512))
    truth = datasets.signs(rng, 1024, 15)
    b = A @ C.T @ truth + 0.1 * rng.standard_normal(128)
    problem = sr3nb.Problem(A, b, C=TightFrame(C), kappa=5)
    x = baselines.until_still(baselines.reweighted(A, b, abs(A.T @ b).max() / 10, C=C), 1e-4, 50)[0]
    return truth, problem.solve(lam=problem.lam_max() / 2).w, C @ x


def analysis(report: Report) -> list[Row]:
    runs = [_frame_coefficients(seed) for seed in range(1 if report.quick else 5)]
    truths, *estimates = np.swapaxes(runs, 0, 1)
    claims = {
        "SR3's w": "finds the support cleanly",
        "reweighted LS, C x": "finds it, but is not sparse",
    }
    figure, axes = panels(2, 1, 7, 2, sharex=True)
    support = np.flatnonzero(truths[0])
    rows = []
    for (name, claim), estimate, ax in zip(claims.items(), estimates, axes, strict=True):
        ax.plot(estimate[0], linewidth=1, label=name)
        ax.plot(support, 0.3 * truths[0, support], "k.", label="truth, scaled")
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        found = abs(estimate) > 1e-3
        row = {"method": name, "paper": claim}
        row["true entries found, of 15"] = _span((found & (truths != 0)).sum(axis=1))
        row["false ones"] = _span((found & (truths == 0)).sum(axis=1))
        rows.append(row)
    report.figure("paper-analysis", figure)
    return rows


# Deblurring: Algorithm 1, FISTA and the default against ADMM, and the spectrum of F_kappa.


def _sr3_objectives(image: np.ndarray, kernel: np.ndarray, method: str, steps: int) -> np.ndarray:
    """Return the objective after each step of one of sr3nb's methods."""
    plain = baselines.Deblurring(image, kernel, DEBLUR_LAM)
    objectives = []

    def note(state: Any) -> None:
        objectives.append(plain.objective(state.x.reshape(image.shape), DEBLUR_KAPPA))

    deblur(image, kernel, lam=DEBLUR_LAM, method=method, max_iter=steps, callback=note)
    return np.array(objectives)


def _deblurring_figure(shown: dict[str, Any], gaps: dict[str, Any], kernel: Any, shape: Any) -> Any:
    figure, (top, (convergence, relaxed, original)) = panels(2, 3, 3.4, 3)
    for ax, (title, picture) in zip(top, shown.items(), strict=True):
        ax.imshow(picture, cmap="gray", vmin=0, vmax=255)
        ax.set(title=title, xticks=[], yticks=[])
    for name, curve in gaps.items():
        convergence.loglog(np.arange(1, curve.size + 1), curve, label=name)
    convergence.set(xlabel="step", ylabel="loss over the least, less 1", ylim=(1e-5, 10))
    convergence.legend(fontsize=7)
    relaxed.semilogy(theory.tv_singular_values(shape, DEBLUR_KAPPA, kernel)[::50])
    original.semilogy(np.sort(abs(np.fft.fft2(kernel, shape)), axis=None)[::-50])
    for ax, title in (relaxed, "$F_\\kappa$"), (original, "A"):
        ax.set(title=f"singular values of {title}", xlabel="every 50th", ylim=(1e-6, 2))
    return figure


def deblurring(report: Report) -> list[Row]:
    truth = pictures.camera(0.125 if report.quick else 1.0)
    kernel = pictures.gaussian_kernel()
    image = pictures.blurred(truth, kernel)
    best = deblur(image, kernel, lam=DEBLUR_LAM, tol=1e-4)
    gaps = {
        f"SR3, {method}": _sr3_objectives(image, kernel, method, count) / best.objective - 1
        for method, count in (("pg", 600), ("fista", 150), ("auto", 100))
    }
    # ADMM's own least loss comes from a penalty that suits it better than kappa does.
    plain = baselines.Deblurring(image, kernel, DEBLUR_LAM)
    unrelaxed = next(itertools.islice(plain.admm(DEBLUR_KAPPA / 10), 600, None))
    for name, penalty, count in (
        ("ADMM, penalty kappa", DEBLUR_KAPPA, 600),
        ("ADMM, a tenth of that", DEBLUR_KAPPA / 10, 150),
    ):
        objectives = [plain.objective(x) for x in itertools.islice(plain.admm(penalty), count)]
        gaps[name] = np.array(objectives) / plain.objective(unrelaxed) - 1

    detail = slice(None) if report.quick else np.s_[80:240, 170:330]
    shown = {"original": truth[detail], "blurred": image[detail], "SR3": best.x[detail]}
    report.figure("paper-deblurring", _deblurring_figure(shown, gaps, kernel, image.shape))

    unscaled = kernel / kernel.max()
    options = {"lam": DEBLUR_LAM, "kappa": DEBLUR_KAPPA, "tol": 1e-3}
    sharper = deblur(pictures.blurred(truth, unscaled), unscaled, **options).x
    rows = [
        {"measure": f"SNR of {name}, dB", "paper": paper, "ours": snr(x, truth)}
        for name, paper, x in (
            ("the blurred image", "", image),
            ("SR3, kernel summing to 1", "26.10", best.x),
            ("SR3, kernel unscaled", "26.10", sharper),
            ("plain TV, kernel summing to 1", "26.03", unrelaxed),
        )
    ]
    claims = ["as ADMM", "far fewer", "", "as Algorithm 1", ""]
    for (name, curve), claim in zip(gaps.items(), claims, strict=True):
        count = int(np.argmax(curve < 1e-3)) + 1 if curve.min() < 1e-3 else f"over {curve.size}"
        measure = f"steps to 1e-3 of the least loss: {name}"
        rows.append({"measure": measure, "paper": claim, "ours": count})
    return rows


# Steps: a step function with four jumps, from 100 noisy measurements of its 500 entries.

STEP_SETTINGS = {
    "L0, default": {"lam": 0.007},
    "L0, Algorithm 1": {"lam": 0.007, "method": "pg", "max_iter": 5000},
    "L1": {"lam": 0.07, "regularizer": sr3nb.L1()},
}


def recovered_steps(method: str, seed: int) -> tuple[np.ndarray, Any]:
    """Return a step function, and its recovery by a method of `STEP_SETTINGS`."""
    rng = np.random.default_rng(seed)
    truth = np.repeat(rng.permutation([-2.0, -1, 0, 1, 2]), 100)
    A = rng.standard_normal((100, 500))
    b = A @ truth + rng.standard_normal(100)
    return truth, recover_steps(A, b, kappa=1, **STEP_SETTINGS[method])


def has_the_true_jumps(truth: np.ndarray, fit: Any) -> bool:
    return np.array_equal(fit.jumps, np.flatnonzero(np.diff(truth)))


def steps(report: Report) -> list[Row]:
    figure, axes = panels(2, 2, 4.2, 2.4, sharex=True, sharey="row")
    for method, (top, bottom) in zip(("L0, default", "L1"), axes.T, strict=True):
        truth, fit = recovered_steps(method, 0)
        top.plot(truth, "k", linewidth=3, alpha=0.3, label="truth")
        top.plot(fit.averaged, "--", label="averaged")
        top.plot(fit.integrated, "-.", label="integrated")
        top.set(title=method)
        bottom.plot(np.diff(truth), "k", linewidth=3, alpha=0.3)
        bottom.plot(fit.w)
    axes[0, 0].legend()
    axes[1, 0].set(ylabel="w")
    report.figure("paper-steps", figure)
    trials = 2 if report.quick else 30
    rows = []
    for method, claim in zip(STEP_SETTINGS, ("", "finds the jumps", "biased"), strict=True):
        runs = [recovered_steps(method, seed) for seed in range(trials)]
        row = {"method": method, "paper": claim}
        row["jumps found"] = _span([fit.jumps.size for _, fit in runs])
        row[f"exactly the true ones, of {trials}"] = sum(has_the_true_jumps(*run) for run in runs)
        rows.append(row)
    return rows


# Completion of a simulated seismic frequency slice with 85% missing, in four formulations.


def _seismic_slice(size: int) -> np.ndarray:
    """Return reflections from gently folded layers, by source and receiver, with 10% noise."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, size)
    midpoint, offset = (x[:, None] + x) / 2, (x[:, None] - x) / 2
    field = np.zeros((size, size), complex)
    for depth in np.linspace(0.05, 0.6, 8):
        folded = depth * (1 + 0.08 * np.sin(rng.uniform(3, 12) * midpoint + rng.uniform(0, 6)))
        distance = np.hypot(offset, folded)
        wave = np.exp(2j * np.pi * 14 * distance / (1 + depth))
        field += rng.standard_normal() * wave / distance**0.5
    field /= field.std()
    return field + 0.1 * (rng.standard_normal((size, size, 2)) @ [1, 1j]) / 2**0.5


def completion(report: Report) -> list[Row]:
    """Complete the slice by SR3 and by the classical formulation, with L1 and with L0.

    The classical problem at lam is SR3's problem in W at lam kappa / (1 + kappa), so one solve
    gives both: W is the classical answer, and X is SR3's.
    """
    kappa = 0.5
    size = 61 if report.quick else 401
    truth = _seismic_slice(size)
    seen = np.random.default_rng(1).random(truth.shape) < 0.15
    source, receiver = np.indices(truth.shape)
    places = (source + receiver) // 2, source - receiver + size - 1  # midpoint and offset
    data = sp.coo_array((truth[seen], (places[0][seen], places[1][seen])), (size, 2 * size - 1))
    norm = np.linalg.norm(data.toarray(), 2)
    cases = {  # R, its lams, and the paper's SNRs for SR3 and the classical formulation
        "L1": (sr3nb.L1(), norm * np.geomspace(0.5, 0.02, 7), ("12.35", "12.06")),
        "L0": (sr3nb.L0(), (norm * np.geomspace(0.7, 0.07, 7)) ** 2 / 2, ("12.65", "12.19")),
    }

    figure, axes = panels(2, 3, 3.4, 3)
    pareto = axes[1, 2]
    shown = {"simulated slice": truth, "observed": truth * seen}
    rows = []
    for name, (R, lams, papers) in cases.items():
        options = {"kappa": kappa, "regularizer": R, "tol": 3e-3, "max_iter": 100}
        fits = [complete_matrix(data, lam=lam * kappa / (1 + kappa), **options) for lam in lams]
        for label, part, paper in zip(("SR3", "classical"), "xw", papers, strict=True):
            slices = [getattr(fit, part).toarray()[places] for fit in fits]
            misfits = [np.linalg.norm((each - truth)[seen]) for each in slices]
            pareto.plot([fit.rank for fit in fits], misfits, ".-", label=f"{label}, {name}")
            best = int(np.argmax([snr(each, truth) for each in slices]))
            row = {"formulation": f"{label}, {name}", "paper's SNR on real data, dB": paper}
            row |= {"our SNR, simulated, dB": snr(slices[best], truth), "rank": fits[best].rank}
            rows.append(row)
            if label == "SR3":
                shown[f"SR3, {name}"] = slices[best]
    shown["observed, by midpoint and offset"] = data.toarray()
    for ax, (title, picture) in zip(axes.flat, shown.items(), strict=False):
        ax.imshow(picture.real, cmap="gray", vmin=-2, vmax=2, aspect="auto")
        ax.set(title=title, xticks=[], yticks=[])
    pareto.set(xlabel="rank", ylabel="misfit on the observed entries", xscale="log")
    pareto.legend(fontsize=8)
    report.figure("paper-completion", figure)
    return rows


# Fused tasks: seven underdetermined regressions that fall into three groups.

TASK_GROUPS = [0, 0, 1, 1, 2, 2, 2]


def fused_tasks(seed: int) -> tuple[Any, float, float]:
    """Return the fit, and the relative errors of its x and of its regrouped refit."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((3, 200))[TASK_GROUPS]
    As = rng.standard_normal((7, 150, 200))
    bs = np.einsum("kij,kj->ki", As, truth) + 0.1 * rng.standard_normal((7, 150))
    fused = fuse_tasks(As, bs, lam=10, kappa=1)

    def error(x: np.ndarray) -> float:
        return float(np.linalg.norm(x - truth) / np.linalg.norm(truth))

    return fused, error(fused.x), error(fused.refitted)


def tasks(report: Report) -> list[Row]:
    runs = [fused_tasks(seed) for seed in range(1 if report.quick else 10)]
    fits, x_errors, refit_errors = zip(*runs, strict=True)
    figure, ax = panels(1, 1)
    figure.colorbar(ax.imshow(fits[0].distances), label="distance between tasks, from w")
    report.figure("paper-tasks", figure)
    found = sum(fit.labels.tolist() == TASK_GROUPS for fit in fits)
    rows = [
        ("the three groups are found", "yes", f"{found} of {len(fits)}"),
        ("error of x", "47%", _span(x_errors, ".1%")),
        ("error of the regrouped refit", "1%", _span(refit_errors, ".1%")),
    ]
    return [{"measure": name, "paper": paper, "ours": ours} for name, paper, ours in rows]


# Conditioning: steps and time against the condition number, for SR3 and the paper's baselines.
# Every method stops by the paper's rule. To keep that rule fair, x has the same size under both
# scalings of A: singular values from 1 up to cond, or from 1 / cond up to 1.

STILL = 1e-5  # the distance between two iterates at which a method stops
SLOW_SECONDS = 3.0  # a longer run is stopped, and left out of the plots


def dense_matrix(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random matrix with those singular values, and a fifth more rows than columns."""
    U, _, V = np.linalg.svd(rng.standard_normal((values.size * 6 // 5, values.size)), False)
    return U * values @ V


def sparse_matrix(values: np.ndarray, rng: np.random.Generator) -> Any:
    """Return a sparse matrix with those singular values, by Givens rotations of neighbours."""
    d = values.size
    A = sp.diags_array(rng.permutation(values))
    for layer in range(4):
        angles = rng.uniform(0, 2 * np.pi, d // 2)
        blocks = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]])
        turn = sp.bsr_array((blocks.transpose(2, 0, 1), np.arange(d // 2), np.arange(d // 2 + 1)))
        order = np.roll(np.arange(d), layer // 2)
        turn = turn.tocsr()[order][:, order]
        A = turn @ A if layer % 2 else A @ turn
    return sp.csr_array(A)


def _sr3_steps(A: Any, b: np.ndarray, most: int, **options: Any) -> int:
    last = np.inf
    deadline = time.perf_counter() + SLOW_SECONDS

    def stop(state: Any) -> None:
        nonlocal last
        if np.linalg.norm(state.w - last) < STILL or time.perf_counter() > deadline:
            raise StopIteration
        last = state.w

    return sr3nb.solve(A, b, tol=1e-14, max_iter=most, callback=stop, **options).n_iter


def _baseline_steps(A: Any, b: np.ndarray, most: int, method: Any) -> int:
    deadline = time.perf_counter() + SLOW_SECONDS
    iterates = method(A, b, abs(A.T @ b).max() / 5)
    timely = itertools.takewhile(lambda _: time.perf_counter() < deadline, iterates)
    try:
        return baselines.until_still(timely, STILL, most)[1]
    except ValueError:  # the time ran out, so the count is not used
        return 0


def _step_counters(
    A: Any, b: np.ndarray, kappas: Any, most: int, around_cg: bool
) -> dict[str, Callable[[], int]]:
    """Return, for each method, a call that solves the problem and returns its count of steps."""
    baseline = partial(_baseline_steps, A, b, most)
    runs = {
        "proximal gradient": partial(baseline, baselines.proximal_gradient),
        "ADMM": partial(baseline, baselines.admm),
        "reweighted LS": partial(baseline, baselines.reweighted),
    }
    for kappa in kappas:
        lam = sr3nb.Problem(A, b, kappa=kappa, linear_solver="cholesky").lam_max() / 5
        methods = ("pg", "fista", "auto") if kappa == 1 else ("pg", "auto")
        solvers = ("cholesky", "cg") if kappa == 1 else ("cholesky",)
        for method, solver in itertools.product(methods, solvers):
            if solver == "cholesky" or method == "auto" or around_cg:
                options = {"lam": lam, "kappa": kappa, "method": method, "linear_solver": solver}
                run = partial(_sr3_steps, A, b, most, **options)
                runs[f"{method}, {solver}, kappa {kappa:g}"] = run
    return runs


def steps_by_condition(
    make: Any, d: int, conds: Any, below_one: bool, kappas: Any, most: int
) -> dict[str, np.ndarray]:
    """Return each method's steps and seconds, with a row for each condition number."""
    found: dict[str, Any] = {}
    for cond in conds:
        rng = np.random.default_rng(0)
        values = np.linspace(1, cond, d) / (cond if below_one else 1)
        A = make(values, rng)
        truth = rng.standard_normal(d) * (rng.random(d) < 0.1)
        b = A @ truth + 0.1 * values.min() * rng.standard_normal(A.shape[0])
        # Around CG, each step of pg or fista takes about cond products.
        for name, run in _step_counters(A, b, kappas, most, around_cg=cond <= 100).items():
            if name not in found:
                run()  # warms the caches
            seconds, count = timed(run)
            figures = (count, seconds) if seconds < SLOW_SECONDS else (np.nan, np.nan)
            found.setdefault(name, []).append(figures)
            print(f"cond {cond:g}, {name}: {count} steps, {seconds:.2f} s", file=sys.stderr)
        # Algorithm 1's linear rate needs this many steps to bring the distance down to STILL.
        bound = 2 * np.log(np.linalg.norm(truth) / STILL) / np.log1p(values.min() ** 2)
        found.setdefault("theory's bound for pg, kappa 1", []).append((bound, np.nan))
    return {name: np.array(each) for name, each in found.items()}


def _plot_by_condition(axes: Any, conds: list[float], found: dict[str, np.ndarray]) -> None:
    for i, (name, figures) in enumerate(found.items()):
        style = {"color": f"C{i % 10}", "marker": "os"[i // 10], "markersize": 4, "label": name}
        style["linestyle"] = ":" if "theory" in name else "-" if "kappa" in name else "--"
        for ax, values in zip(axes, figures.T, strict=True):
            ax.loglog(conds[: len(values)], values, **style)


def conditioning(report: Report) -> list[Row]:
    small, large, most = (100, 1000, 300) if report.quick else (500, 10_000, 2000)
    cases = {
        "dense": (dense_matrix, small, [1, 3, 10, 50, 100]),
        "sparse": (sparse_matrix, large, [1, 1e2, 1e4, 1e6]),
    }
    in_table = ["proximal gradient", "ADMM", "reweighted LS"]
    in_table += [f"{name}, kappa 1" for name in ("pg, cholesky", "auto, cholesky", "auto, cg")]
    rows = []
    for kind, (make, d, conds) in cases.items():
        figure, axes = panels(2, 2, 5.6, 3.4, sharex=True)
        for below_one, (left, right) in zip((False, True), axes, strict=True):
            scaling = "1 / cond to 1" if below_one else "1 to cond"
            found = steps_by_condition(make, d, conds, below_one, (0.01, 1.0, 100.0), most)
            _plot_by_condition((left, right), conds, found)
            title = f"singular values from {scaling}"
            left.set(ylabel=f"steps (at most {most})", title=title, ylim=(1, 4 * most))
            right.set(ylabel="seconds")
            row = {"A": f"{kind}, {scaling}", "cond": " / ".join(f"{c:g}" for c in conds[-3:])}
            for name in in_table:
                counts = ("slow" if np.isnan(n) else f"{n:.0f}" for n in found[name][-3:, 0])
                row[name.removesuffix(", kappa 1")] = " / ".join(counts)
            rows.append(row)
        for ax in axes[1]:
            ax.set(xlabel="condition number of A")
        figure.legend(*left.get_legend_handles_labels(), loc="outside right center", fontsize=8)
        report.figure(f"conditioning-{kind}", figure)
    return rows


SECTIONS = {
    "path": path,
    "noise": noise,
    "sensing": sensing,
    "analysis": analysis,
    "deblurring": deblurring,
    "steps": steps,
    "completion": completion,
    "tasks": tasks,
    "conditioning": conditioning,
}

if __name__ == "__main__":
    run_suite(__doc__, SECTIONS, prefix="paper-")
