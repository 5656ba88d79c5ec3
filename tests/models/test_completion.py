"""Matrix completion: its optimum, its standardizations and its warnings."""

import inspect
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sr3nb
from sr3nb._models.completion import solver, tuning
from sr3nb.applications import complete_matrix

from ..helpers import gaussian, name_of, optimum


def low_rank(shape=(30, 24), complex_=False, share=0.6):
    rng = np.random.default_rng(0)
    truth = gaussian(rng, (shape[0], 2), complex_) @ gaussian(rng, (2, shape[1]), complex_)
    observed = rng.random(shape) < share
    return truth, truth + 0.02 * gaussian(rng, shape, complex_), observed


@pytest.mark.parametrize("lam", [0.05, 0.5, 50])
def test_the_nuclear_norm_reaches_the_optimum(lam):
    _, data, observed = low_rank((7, 6))
    data[2, 3], observed[2, 3], observed[4] = 0.0, True, False  # a stored zero, and an empty row

    def nuclear(cp, w):
        return lam * cp.normNuc(cp.reshape(w, (7, 6), order="C"))

    best = optimum(np.eye(42)[observed.ravel()], data[observed], None, 0.5, nuclear)
    stored = sp.coo_array((data[observed], np.nonzero(observed)), shape=(7, 6))
    for form in np.where(observed, data, np.nan), np.ma.masked_array(data, ~observed), stored:
        assert complete_matrix(form, lam=lam).objective == pytest.approx(best)


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("R", [sr3nb.L1(), sr3nb.L0(), sr3nb.TopK(2)], ids=name_of)
def test_sparse_and_dense_data_recover_the_same_matrix(R, complex_):
    truth, data, observed = low_rank(complex_=complex_)
    whole = complete_matrix(np.where(observed, data, np.nan), lam=0.15, regularizer=R)
    stored = complete_matrix(sp.csr_array(data * observed), lam=0.15, regularizer=R)
    stored = pickle.loads(pickle.dumps(stored))
    assert whole.rank == stored.rank == 2
    assert np.linalg.norm(whole.x - truth) < 0.06 * np.linalg.norm(truth)
    assert_allclose(stored.x.toarray(), whole.x, atol=2e-3)
    assert_allclose(stored.w.H @ np.eye(30), whole.w.conj().T, atol=2e-3)
    assert_allclose(stored.predict(*np.indices(truth.shape)), stored.x.toarray())
    assert whole.predict(3, -1) == whole.x[3, -1]


@pytest.mark.slow
def test_large_sparse_data_are_never_made_dense():
    rng, m, n = np.random.default_rng(0), 6000, 4000
    U, V = rng.standard_normal((m, 2)), rng.standard_normal((n, 2))
    i, j = np.divmod(np.unique(rng.integers(m * n, size=250_000)), n)
    values = (U[i] * V[j]).sum(axis=1)
    data = sp.csr_array(
        (values[i % 7 + j % 11 > 0], (i[i % 7 + j % 11 > 0], j[i % 7 + j % 11 > 0]))
    )
    complete_matrix(data[:50, :50], regularizer=sr3nb.TopK(1), max_iter=500, tol=0.1)  # compiles
    tracemalloc.start()
    result = complete_matrix(data, regularizer=sr3nb.TopK(2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * m * n / 4
    assert_allclose(result.predict(i, j), values, atol=1e-3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((2, 2), np.nan), {}, "nothing is observed"),
        (sp.csr_array((2, 2)), {}, "nothing is observed"),
        ([[1, np.inf]], {}, "data contains inf"),
        ([1, 2], {}, "two dimensions"),
        (sp.eye_array(3), {"regularizer": sr3nb.L2Squared()}, "rank low"),
        (sp.eye_array(3), {"method": "pg"}, "unknown option"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        complete_matrix(data, lam=1, **options)


def test_predict_checks_its_indices():
    with pytest.raises(ValueError, match="columns has an index out of range"):
        complete_matrix(sp.eye_array(3), lam=1).predict([0], [3])


@pytest.mark.parametrize("form", [lambda A: np.where(A, A, np.nan), sp.csr_array])
def test_a_row_or_column_with_nothing_observed_gets_the_means_of_the_others(form):
    full = np.outer(1 + np.arange(6), 1 + np.arange(5.0))
    data = full.copy()
    data[4], data[:, [0, 2]] = 0, 0
    full[4] = np.delete(full, 4, axis=0).mean(axis=0)
    full[:, [0, 2]] = full[:, [1, 3, 4]].mean(axis=1, keepdims=True)
    assert_allclose(
        complete_matrix(form(data), lam=1e-3).predict(*np.indices((6, 5))), full, rtol=1e-3
    )


def table(seed, complex_=False, shape=(60, 30)):
    """A matrix of rank 2 with noise of 0.1, and a mask of 70% of its entries."""
    rng = np.random.default_rng(seed)
    truth = gaussian(rng, (shape[0], 2), complex_) @ gaussian(rng, (2, shape[1]), complex_)
    return truth + 0.1 * gaussian(rng, shape, complex_), rng.random(shape) < 0.7


def dense(data, observed):
    return np.where(observed, data, np.nan)


def sparse(data, observed):
    return sp.coo_array((data[observed], np.nonzero(observed)), data.shape)


def whole(matrix):
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def rms(errors):
    return np.sqrt(np.mean(abs(errors) ** 2))


UNITS = 10 ** np.random.default_rng(0).uniform(-3, 3, 60)
OFFSETS = 1e3 * np.random.default_rng(1).standard_normal(60)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("seed", "units", "offsets", "form", "complex_", "options"),
    [
        (0, 1e-6, 0, dense, False, {}),
        (1, 1, 101_325, dense, False, {}),
        (2, UNITS[:30], 0, sparse, False, {}),
        (3, 1, OFFSETS[:30], sparse, True, {}),
        (4, UNITS[:, None], OFFSETS[:, None], dense, False, {}),
        (5, 1, OFFSETS[:30] + OFFSETS[:, None], sparse, False, {"noise": 0.1}),
        (6, UNITS[:30], OFFSETS[:30], dense, True, {"regularizer": sr3nb.L0()}),
        (7, UNITS[:30], OFFSETS[:30], sparse, False, {"regularizer": sr3nb.TopK(3)}),
    ],
)
def test_the_completion_follows_a_change_of_units_and_offset(
    seed, units, offsets, form, complex_, options
):
    data, observed = table(seed, complex_)
    changed = (data + offsets) * units
    result = complete_matrix(form(changed, observed), **options)
    x, w = (whole(part) / units - offsets for part in (result.x, result.w))
    # The noise alone is 0.07 standard deviations, and column means would be off by one.
    assert rms((x - data)[~observed]) < 0.15 * data.std()
    assert_allclose(x, np.where(observed, (data + 0.5 * w) / 1.5, w), atol=1e-6)
    assert_allclose(result.predict(*np.indices(x.shape)), whole(result.x))
    assert result.rank == np.linalg.matrix_rank(whole(result.w) / units, 1e-6)


@pytest.mark.parametrize("has_units", [True, False])
def test_dropping_standardizations_that_trail_saves_fits_and_keeps_the_choice(
    has_units, monkeypatch
):
    rng = np.random.default_rng(0)
    # Positive factors predict badly as they are until the third has entered, and then best.
    data = abs(rng.standard_normal((80, 3))) @ abs(rng.standard_normal((3, 40)))
    data += 0.05 * rng.standard_normal(data.shape)
    data = sparse(data * (UNITS[:40] if has_units else 1), rng.random(data.shape) < 0.7)
    fits, complete = [], solver.complete
    monkeypatch.setattr(solver, "complete", lambda *a, **k: fits.append(1) or complete(*a, **k))
    lam, n_fits = complete_matrix(data).lam, len(fits)
    fits.clear()
    monkeypatch.setattr(tuning, "_CLEAR_LEAD", np.inf)
    assert complete_matrix(data).lam == lam
    if has_units:
        assert n_fits < len(fits)


@pytest.mark.parametrize("R", [sr3nb.L0(), sr3nb.TopK(2)], ids=name_of)
def test_plain_data_are_fitted_as_they_are_and_keep_their_rank(R):
    data, observed = table(0)
    result = complete_matrix(dense(data, observed), regularizer=R)
    again = complete_matrix(sparse(data, observed), regularizer=R, lam=result.lam)
    assert result.rank == 2
    assert result.objective == pytest.approx(again.objective)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [dense, sparse])
def test_a_generous_bound_on_the_rank_does_not_fit_the_noise(form):
    data, observed = table(2)
    result = complete_matrix(form(data, observed), regularizer=sr3nb.TopK(5))
    w = whole(result.w)
    assert result.rank <= 5
    assert rms((w - data)[~observed]) < 0.15
    squares = np.sum((w - data)[observed] ** 2)
    assert result.objective == pytest.approx(squares / 6 + result.lam * np.linalg.norm(w, "nuc"))


def test_a_bound_on_the_rank_of_a_whole_matrix_truncates_its_svd():
    data, _ = table(0, shape=(12, 8))
    U, s, Vh = np.linalg.svd(data + 5)
    result = complete_matrix(data + 5, regularizer=sr3nb.TopK(4))
    assert_allclose(result.w, U[:, :4] * s[:4] @ Vh[:4], atol=1e-5)


def test_data_without_structure_are_filled_with_their_mean_and_a_warning():
    rng = np.random.default_rng(0)
    data, observed = 50 + rng.standard_normal((60, 30)), rng.random((60, 30)) < 0.7
    with pytest.warns(UserWarning, match="hardly better than the (column|row) means"):
        result = complete_matrix(dense(data, observed))
    assert rms(result.w - 50) < 0.3


@pytest.mark.parametrize("form", [dense, sparse])
def test_filled_entries_that_dwarf_the_data_give_a_warning(form):
    data = np.outer([1.0, 5, 6, 7], [1, 5, 6, 7])  # Only its small first row and column are seen.
    observed = np.zeros((4, 4), bool)
    observed[0] = observed[:, 0] = True
    with pytest.warns(UserWarning, match="standard deviations from the data"):
        complete_matrix(form(data, observed), regularizer=sr3nb.TopK(1), lam=0)


@pytest.mark.parametrize("form", [dense, sparse])
@pytest.mark.parametrize("options", [{"lam": 0.1}, {"regularizer": sr3nb.TopK(2)}])
def test_spelling_out_the_solvers_defaults_changes_nothing(form, options):
    defaults = {
        name: parameter.default
        for function in (sr3nb.Problem, sr3nb.Problem.solve)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in ("lam", "tol", "max_iter")
    }
    data = form(*table(0))
    plain, spelled = complete_matrix(data, **options), complete_matrix(data, **options, **defaults)
    assert plain.n_iter == spelled.n_iter
    assert np.array_equal(whole(plain.x), whole(spelled.x))


def test_the_solvers_default_tol_takes_effect_on_sparse_data():
    data = sparse(*table(0))
    assert complete_matrix(data, lam=0.1, tol=1e-5).residual <= 1e-5
    assert complete_matrix(data, lam=0.1).residual > 1e-5
