"""Each plot draws the numbers that it is given."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("matplotlib")

from matplotlib.figure import Figure

import sr3nb
from sr3nb import plotting

from .helpers import regression, relaxed

A, B, _ = regression()


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def test_the_path_shows_the_largest_entries(ax):
    path = sr3nb.Problem(A, B).path(n_lams=5)
    assert plotting.plot_path(path, ax, most=2) is ax
    largest = abs(path[-1].w).argmax()
    assert len(ax.lines) == 2
    assert_allclose(ax.lines[0].get_ydata(), [result.w[largest] for result in path[::-1]])


def test_convergence_shows_the_residuals(ax):
    history = []
    sr3nb.solve(A, B, lam=1, callback=history.append)
    assert plotting.plot_convergence(history, ax, label="auto") is ax
    assert_allclose(ax.lines[0].get_ydata(), [state.residual for state in history])


def test_spectra_are_those_of_a_and_f(ax):
    assert plotting.plot_spectra(A, 3.0, ax=ax) is ax
    for line, M in zip(ax.lines, (A, relaxed(A, B, None, 3.0)[0]), strict=True):
        assert_allclose(line.get_ydata(), np.linalg.svd(M)[1])


def test_the_cv_plot_shows_the_mean_errors_and_marks_the_chosen_alpha(ax):
    pytest.importorskip("sklearn")
    from sr3nb.estimators import SR3RegressorCV

    model = SR3RegressorCV(alphas=[1, 0.1, 0.01], kappas=[2], refit=False).fit(A, B)
    assert plotting.plot_cv(model, ax) is ax
    assert_allclose(ax.lines[0].get_xydata().T, [[1, 0.1, 0.01], model.mse_path_[0].mean(axis=1)])
    assert_allclose(ax.lines[-1].get_xdata(), model.alpha_)


def test_the_cv_plot_draws_a_dropped_point_at_its_gap_to_the_best(ax):
    errors = np.array([[[5, np.nan], [np.nan, np.nan], [1, 3]]])
    grid = {"kappas_": [1], "alphas_": np.array([[4, 2, 1]]), "alpha_": 1, "kappa_": 1}
    plotting.plot_cv(SimpleNamespace(mse_path_=errors, **grid), ax)
    assert ax.lines[0].get_xydata().tolist() == [[4, 6], [1, 2]]


def test_intervals_are_drawn_between_their_ends_and_an_infinite_one_across_the_axes(ax):
    found = sr3nb.Problem(np.c_[A, A[:, 0]], B).infer(columns=[4, 0, 5])
    assert plotting.plot_intervals(found, ax) is ax
    drawn = np.array(ax.collections[0].get_segments())
    assert_allclose(drawn[:, :, 0], np.c_[found.lower, found.upper][[0, 2]])
    assert drawn[:, 0, 1].tolist() == [0, 2] and ax.lines[-1].get_ydata() == [1, 1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x4", "x0", "x5"]


def test_a_one_sided_interval_is_drawn_from_its_finite_end(ax):
    is_marked = np.arange(300) < 30
    found = sr3nb.Problem(
        np.c_[is_marked], 2 * ~is_marked, loss="poisson", fit_intercept=True
    ).infer()
    left, right = plotting.plot_intervals(found, ax).get_xlim()
    assert_allclose(
        left + (right - left) * np.array(ax.lines[-1].get_xdata()), [left, *found.upper]
    )
