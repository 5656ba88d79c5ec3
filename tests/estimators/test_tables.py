"""Tables with factors, judged by indicator matrices that pandas builds and by dense formulas."""

import datetime
import io
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")
pd = pytest.importorskip("pandas")

from sklearn.model_selection import cross_val_score

import sr3nb
from sr3nb.estimators import (
    SR3Classifier,
    SR3ClassifierCV,
    SR3MixedEffects,
    SR3Regressor,
    SR3RegressorCV,
    SR3Subset,
)

TERMS = {"categorical": ["hour"], "interactions": [("town", "hour"), ("town", "size")]}


def shops(m=400, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "size": 5000 + 1000 * rng.standard_normal(m),
            "town": rng.choice(np.array(["Ayr", "Bath", "Cork", None]), m),
            "hour": rng.integers(8, 12, m),
            "sale": rng.random(m) < 0.3,
        }
    )
    y = table["size"] / 1000 + 3 * (table.town == "Bath") - 2 * (table.hour == 9) + 2 * table.sale
    return table, y.to_numpy(float) + 0.3 * rng.standard_normal(m)


def by_hand(table):
    """Return the columns of `TERMS` by their names, in the order of the sorted levels."""
    towns = {
        f"town[{name}]": table.town.fillna("missing") == name
        for name in ("Ayr", "Bath", "Cork", "missing")
    }
    hours = {f"hour[{hour}]": table.hour == hour for hour in range(8, 12)}
    columns = {"size": table["size"], **towns, **hours, "sale": table.sale}
    columns |= {f"{a}:{b}": towns[a] & hours[b] for a in towns for b in hours}
    return pd.DataFrame(
        columns | {f"{a}:size": towns[a] * table["size"] for a in towns}, dtype=float
    )


def as_fitted(matrix):
    """Return the T for which a fit sees `by_hand` times T, and gives T times its result."""
    T = np.eye(matrix.shape[1])
    T[1:5, -4:] = -matrix["size"].mean() * np.eye(4)  # Each town's slope is about the mean size.
    matrix = pd.DataFrame(matrix.to_numpy() @ T, columns=matrix.columns)
    spread = np.ones(matrix.shape[1])
    spread[[0, 9]] = matrix[["size", "sale"]].std(ddof=0)
    spread[-4:] = np.sqrt(matrix.iloc[:, -4:].var(ddof=0).sum())
    return T / spread


def converted(table, library, categories=False):
    table = table.astype({"town": "category"}) if categories else table
    if library == "pandas":
        return table
    arrow = pytest.importorskip("pyarrow").Table.from_pandas(table, preserve_index=False)
    return arrow if library == "pyarrow" else pytest.importorskip("polars").from_arrow(arrow)


LIBRARIES = pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])


@LIBRARIES
@pytest.mark.parametrize("categories", [False, True])
def test_a_table_is_fitted_as_its_indicators_with_the_numbers_standardised(library, categories):
    table, y = shops()
    matrix, given = by_hand(table), converted(table, library, categories)
    options = {"alpha": 0.02, "kappa": 0.3, "refit": "dense", "tol": 1e-9}
    expected = SR3Regressor(**options).fit(matrix @ as_fitted(matrix), y)
    with warnings.catch_warnings(action="error"):
        model = SR3Regressor(**options, **TERMS).fit(given, y)
    assert model.coef_names_.tolist() == matrix.columns.tolist()
    assert (model.n_features_in_, model.feature_names_in_.tolist()) == (4, [*table.columns])
    assert_allclose(np.linalg.solve(as_fitted(matrix), model.coef_), expected.coef_, atol=1e-6)
    assert_allclose(model.predict(given), matrix @ model.coef_ + model.intercept_)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(table), model.predict(given))
    assert type(model.coef_table()) is type(given)


@pytest.mark.parametrize("make", [SR3RegressorCV, SR3Subset], ids=lambda cls: cls.__name__)
def test_a_tuned_fit_names_the_planted_effects_in_their_own_units(make):
    effects = make(**TERMS).fit(*shops(2000)).coef_table()
    assert effects.name.tolist() == ["size", "town[Bath]", "hour[9]", "sale"]
    assert effects.term.tolist() == ["size", "town", "hour", "sale"]
    assert_allclose(effects.coef, [1e-3, 3, -2, 2], rtol=0.03)


@LIBRARIES
def test_predictions_go_by_name_and_a_new_level_has_no_effect(library):
    table, y = shops()
    seen = (table.town != "Cork") & ~((table.town == "Ayr") & (table.hour == 8))
    model = SR3Regressor(1e-3, refit="dense", **TERMS).fit(table[seen], y[seen])
    assert not {"town[Cork]", "town[Ayr]:hour[8]"} & set(model.coef_names_)
    expected = by_hand(table)[model.coef_names_] @ model.coef_ + model.intercept_
    other = table.iloc[:, ::-1].assign(note="unused").astype({"hour": float})
    assert_allclose(model.predict(converted(other, library)), expected)
    row = table.town.isna().argmax()
    assert_allclose(model.predict(converted(table[row : row + 1], library)), expected[row])


def test_plain_numbers_are_no_factors_but_numeric_categories_are():
    table, y = shops()
    numbers = table[["size", "hour"]]
    expected = SR3Regressor(0.01).fit(numbers.to_numpy(), y)
    assert expected.coef_names_.tolist() == ["x0", "x1"]
    for given in numbers, numbers.astype(float).astype(str):
        model = SR3Regressor(0.01).fit(given, y)
        assert_allclose(model.coef_, expected.coef_)
        assert model.coef_table(nonzero=False).name.tolist() == ["size", "hour"]
    assert model.fit(numbers.astype({"hour": "category"}), y).coef_names_[-1] == "hour[11]"


def test_an_interaction_of_many_large_factors_has_a_column_for_each_combination():
    codes = np.random.default_rng(0).integers(3000, size=(4000, 7)).repeat(2, axis=0)
    table, y = pd.DataFrame(codes, columns=[*"abcdefg"]), np.sin(np.arange(8000) // 2)
    model = SR3Regressor(9, kappa=1e-4, refit="dense", categorical=[*table])
    effects = model.set_params(interactions=[tuple(table)]).fit(table, y).coef_table(False)
    assert (effects.term == "a:b:c:d:e:f:g").sum() == 4000
    assert model.score(table[::-1], y[::-1]) > 0.95


def test_whole_weights_repeat_the_rows_of_a_table():
    (table, y), counts = shops(), 1 + np.arange(400) % 3
    rows, model = np.arange(400).repeat(counts), SR3Regressor(0.05, refit=False, tol=1e-9, **TERMS)
    expected = model.fit(table.iloc[rows], y[rows]).coef_
    assert_allclose(model.fit(table, y, counts).coef_, expected, atol=1e-6)


def test_classifiers_scorers_and_scikit_learns_tools_take_tables():
    table, y = shops()
    labels = np.array(["low", "middle", "high"])[np.digitize(y, [5, 7])]
    model = SR3ClassifierCV(scoring="accuracy", alphas=8, categorical="hour").fit(table, labels)
    effects = model.coef_table(nonzero=False)
    assert_array_equal(effects[effects.target == "low"].coef, model.coef_[1])
    assert cross_val_score(SR3Classifier(**TERMS), table, y > 6).min() > 0.85


def test_a_subset_keeps_terms_by_name_and_selects_the_tables_columns():
    table, y = shops()
    model = SR3Subset(keep=["town[Ayr]", "sale"]).fit(table.assign(junk=["a", "b"] * 200), y)
    assert {"town[Ayr]", "town[Bath]", "sale"} <= set(model.coef_names_[model.support_])
    assert "junk" not in model.get_feature_names_out() and model.get_support().shape == (5,)


@LIBRARIES
def test_a_mixed_model_has_fixed_effects_for_the_levels(library):
    table, y = shops(1000)
    table["shop"] = [f"shop {i % 25}" for i in range(1000)]
    y = y + np.random.default_rng(1).standard_normal(25)[np.arange(1000) % 25]
    given = converted(table, library)
    model = SR3MixedEffects(categorical=["hour"]).fit(given, y, "shop")
    assert model.coef_names_[model.coef_ != 0].tolist() == ["size", "town[Bath]", "hour[9]", "sale"]
    assert not model.variances_.any() and model.score(given, y) > 0.97


# A kappa for each term.


def crossed(m=20_000, spreads=(2.0, 0.3, 0.0), seed=0):
    rng = np.random.default_rng(seed)
    codes = rng.integers(300, size=(m, 3))
    effects = rng.standard_normal((3, 300)) * np.c_[list(spreads)]
    table = pd.DataFrame(codes, columns=[*"abc"]).astype("category")
    return table, effects[np.arange(3), codes].sum(axis=1), effects.var(axis=1), rng


@pytest.mark.parametrize("refit", ["dense", False, True])
def test_a_kappa_for_each_term_gives_the_minimum_of_its_objective(refit):
    cp, (table, y) = pytest.importorskip("cvxpy"), shops()
    kappas = {"size": 0.1, "town": 2, "hour": 0.01, "sale": 5, "town:hour": 1, ("town", "size"): 9}
    model = SR3Regressor(0.02, kappa=kappas, refit=refit, tol=1e-9, **TERMS).fit(table, y)
    matrix = by_hand(table)
    A, each = (
        matrix.to_numpy() @ as_fitted(matrix),
        np.repeat([*kappas.values()], [1, 4, 4, 1, 16, 4]),
    )
    x, w, c = cp.Variable(30), cp.Variable(30), cp.Variable()
    objective = cp.sum_squares(A @ x + c - y) / 800 + 0.02 * cp.norm1(w) + each @ (x - w) ** 2 / 2
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert_allclose(
        np.linalg.solve(as_fitted(matrix), np.c_[model.x_, model.w_]).T,
        [x.value, w.value],
        atol=1e-4,
    )
    if refit is True:
        kept = np.c_[np.ones(400), A[:, abs(w.value) > 1e-6]]
        assert_allclose(model.predict(table), kept @ np.linalg.lstsq(kept, y, rcond=None)[0])


@pytest.mark.parametrize("loss", ["least_squares", "logistic", "poisson"])
def test_the_dense_search_estimates_each_terms_variance_and_can_be_reproduced(loss):
    table, u, variances, rng = crossed(spreads=(1.0, 0.4, 0.0))
    y, noise = {
        "least_squares": (u + 2 * rng.standard_normal(len(u)), 4),
        "logistic": (rng.logistic(size=len(u)) < u, 1),
        "poisson": (rng.poisson(np.exp(u)), 1),
    }[loss]
    model = SR3RegressorCV(refit="dense", loss=loss).fit(table, y)
    found = noise / (len(y) * np.array([model.kappa_[name] for name in "abc"]))
    assert_allclose(found[:2], variances[:2], rtol=0.2)
    assert found[2] < 0.01
    same = SR3Regressor(model.alpha_, kappa=model.kappa_, refit=model.refit_, loss=loss)
    assert_allclose(same.fit(table, y).coef_, model.coef_, atol=1e-5)


def test_the_kappas_of_a_balanced_design_are_those_of_the_analysis_of_variance():
    rng, (a, b) = np.random.default_rng(0), np.indices((60, 40))
    y = rng.standard_normal(60)[a] + rng.standard_normal(40)[b] / 3 + rng.standard_normal(a.shape)
    means_a, means_b = y.mean(axis=1), y.mean(axis=0)
    noise = ((y - means_a[a] - means_b[b] + y.mean()) ** 2).sum() / (59 * 39)
    variances = np.array([means_a.var(ddof=1) - noise / 40, means_b.var(ddof=1) - noise / 60])
    table = pd.DataFrame({"a": a.ravel(), "b": b.ravel()})
    for scale in 1, 1e6:
        model = SR3RegressorCV(refit="dense", categorical=["a", "b"]).fit(table, scale * y.ravel())
        assert_allclose([*model.kappa_.values()], noise / variances / y.size, rtol=0.06)


def test_given_kappas_or_another_regularizer_keep_one_kappa_for_all_terms():
    table, y = shops()
    assert SR3RegressorCV(refit="dense", kappas=[0.5], alphas=5).fit(table, y).kappa_ == 0.5
    model = SR3RegressorCV(refit="dense", regularizer=sr3nb.L0(), alphas=5).fit(table, y)
    assert model.kappa_ > 0


# Messy tables.

DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(i % 7) for i in range(400)]


@LIBRARIES
@pytest.mark.parametrize("has_factor", [False, True])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (np.r_[np.inf, np.ones(399)], "infinity in column 'odd'"),
        ([[1, 2]] * 400, "neither real numbers nor text in column 'odd'"),
    ],
)
def test_a_column_that_cannot_be_fitted_is_named_with_a_remedy(
    library, has_factor, column, message
):
    table, y = shops()
    table = table[["size", "town"] if has_factor else ["size"]].assign(odd=column)
    with pytest.raises((TypeError, ValueError), match=message):
        SR3Regressor().fit(converted(table, library), y)


@LIBRARIES
def test_dates_and_missing_codes_are_levels_if_they_are_listed(library):
    table = pd.DataFrame({"day": DAYS, "code": np.resize([7, np.nan], 400)})
    model = SR3Regressor(categorical=[*table]).fit(converted(table, library), np.arange(400))
    assert model.coef_names_[[0, -2, -1]].tolist() == [
        "day[2020-01-01]",
        "code[7]",
        "code[missing]",
    ]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="town"), "no column 'town', which fit saw"),
        (lambda t: pd.concat([t, t.town], axis=1), "several columns named 'town'"),
        (lambda t: t.assign(town=1), "numbers in column 'town', where fit saw text"),
        (lambda t: t.astype({"hour": str}), "text in column 'hour', where fit saw numbers"),
        (lambda t: t.assign(size="big"), "'big' in column 'size', where fit saw numbers"),
        (lambda t: t.to_numpy(), "X must be a table, as it was in fit"),
    ],
)
def test_a_table_that_has_changed_since_fit_is_refused_by_the_columns_name(spoil, message):
    table, y = shops()
    model = SR3Regressor(**TERMS).fit(table, y)
    with pytest.raises((TypeError, ValueError), match=message):
        model.predict(spoil(table))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"categorical": ["day"]}, "categorical names 'day', which is not a column"),
        ({"interactions": [("town", "day")]}, "interactions names 'day'"),
        ({"interactions": ("town", "hour")}, "interactions must be a list of tuples"),
        ({"interactions": [("town", "hour"), ("hour", "town")]}, "interactions repeats"),
        ({"interactions": iter([("town", "hour")])}, "interactions must be a list of tuples"),
        ({"kappa": {"town": 1}}, "kappa has no value for the term 'size'"),
        ({"kappa": {"city": 1}}, "kappa names 'city'"),
        ({"kappa": {}, "regularizer": sr3nb.L0()}, "kappa must be a number with L0"),
    ],
)
def test_bad_options_for_a_table_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SR3Regressor(**options).fit(*shops())


@pytest.mark.parametrize("option", [{"categorical": [0]}, {"interactions": []}, {"kappa": {}}])
def test_the_options_for_a_table_are_refused_with_an_array(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} .* table"):
        SR3Regressor(**option).fit(np.eye(3), np.ones(3))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_file_gives_the_fit_of_the_table_that_was_written(library):
    table, y = shops()
    read = pytest.importorskip(library).read_csv(io.StringIO(table.to_csv(index=False)))
    model = SR3Regressor(0.01, refit="dense", **TERMS)
    assert_allclose(model.fit(read, y).coef_, model.fit(table, y).coef_, atol=1e-6)


def test_a_mixed_column_predicts_each_row_alone_and_numbered_words_are_no_numbers():
    table = pd.DataFrame(
        {"mixed": [1, "a", "b", "missing", None] * 6, "plan": ["1. Yes", "2. No"] * 15}
    )
    with warnings.catch_warnings(action="error"):
        model = SR3Regressor(0.01).fit(table, np.arange(30) % 5)
    assert len(set(model.coef_names_)) == 7
    assert_allclose([model.predict(table[i : i + 1])[0] for i in range(5)], range(5), atol=1e-9)


def test_unnamed_columns_and_levels_that_are_all_new_get_a_warning():
    table, y = shops()
    with pytest.warns(UserWarning, match="'Unnamed: 0' of X has no name"):
        SR3Regressor().fit(pd.read_csv(io.StringIO(table.to_csv())), y)
    with pytest.warns(UserWarning, match="'town' of X has no level that fit saw"):
        SR3Regressor().fit(table, y).predict(table.dropna().assign(town="Oban"))


def test_a_lazy_frame_is_told_to_be_collected():
    table, y = shops()
    with pytest.raises(TypeError, match="LazyFrame; make a table"):
        SR3Regressor().fit(converted(table, "polars").lazy(), y)
