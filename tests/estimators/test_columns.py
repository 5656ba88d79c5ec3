"""Columns as people save them give the fit of the clean table, or an error that names the cause."""

import datetime
import itertools
import unicodedata
import warnings
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")
pd = pytest.importorskip("pandas")

import sr3nb
from sr3nb._runtime import limits
from sr3nb.estimators import (
    SR3Classifier,
    SR3ClassifierCV,
    SR3MixedEffects,
    SR3Regressor,
    SR3RegressorCV,
    SR3Subset,
)

from .test_tables import LIBRARIES, converted, shops

CODES = np.arange(90) % 3
EFFECTS = np.array([0, 3.0, -2])[CODES]


def least_squares(columns, y):
    return np.linalg.lstsq(np.c_[np.column_stack(columns), np.ones(len(y))], y, rcond=None)[0][:-1]


@LIBRARIES
@pytest.mark.parametrize("others", [[], ["town"]])
def test_a_missing_number_gets_the_mean_and_a_coefficient_of_its_own(library, others):
    table, y = shops()
    is_missing = np.arange(400) % 7 == 0
    table = table[["size", "hour", *others]].assign(size=table["size"].mask(is_missing))
    model = SR3Regressor(0).fit(converted(table, library), y + 5 * is_missing)
    assert model.coef_names_[:3].tolist() == ["size", "size[missing]", "hour"]
    filled = table.fillna({"size": table["size"].mean()})
    towns = [pd.get_dummies(table.town)] if others else []
    expected = least_squares([filled["size"], is_missing, table.hour, *towns], y + 5 * is_missing)
    assert_allclose(model.coef_[:3], expected[:3])
    unseen, at_mean = (
        converted(table.assign(hour=each), library) for each in (None, table.hour.mean())
    )
    assert_allclose(model.predict(unseen), model.predict(at_mean))
    assert SR3Subset(1).fit(table, y + 50 * is_missing).transform(table).shape == (400, 1)


@LIBRARIES
@pytest.mark.parametrize(
    "spell",
    [
        lambda times: times,
        lambda times: times.as_unit("s"),
        lambda times: times.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        lambda times: times.date,
        lambda times: times.strftime("%Y-%m-%d"),
        lambda times: times.strftime("%Y-%m-%dT01:00:00+01:00"),
        lambda times: times - pd.Timestamp(0),
    ],
)
def test_dates_of_any_type_are_days_since_1970(library, spell):
    days = 19_000 + np.arange(90) ** 2 % 101
    times = pd.to_datetime(days, unit="D")
    table = pd.DataFrame({"day": spell(times), "town": "Ayr"})
    model = SR3Regressor(0).fit(converted(table, library), 2 * days + 1)
    assert_allclose([model.coef_[0], model.intercept_], [2, 1], atol=1e-5)
    later = table if table.day.dtype.kind == "m" else table.assign(day=times)
    assert_allclose(model.predict(later), 2 * days + 1)


@LIBRARIES
@pytest.mark.parametrize(
    ("values", "names"),
    [
        (["01067", "04109", "9"], ["x[01067]", "x[04109]", "x[9]"]),
        (["1.5", " -2", "3e2"], ["x"]),
        (["1.5", "2", " "], ["x", "x[missing]"]),
        (["2008-09", "2009-10", "2010-11"], ["x[2008-09]", "x[2009-10]", "x[2010-11]"]),
        (["1.5Fin", "1.5Unf", "2Story"], ["x[1.5Fin]", "x[1.5Unf]", "x[2Story]"]),
        (["2024-01", "2024-02", "2025-01"], ["x"]),
        (["36 months", "60 months", "n/a"], ["x[36 months]", "x[60 months]", "x[n/a]"]),
        (["<2.5", ">=2.5", "<2.5 "], ["x[<2.5]", "x[>=2.5]"]),
        (["é", unicodedata.normalize("NFD", "é"), ""], ["x[é]", "x[missing]"]),
    ],
)
def test_text_is_read_by_its_own_values_whatever_the_other_columns_hold(library, values, names):
    for others in {}, {"z": "a"}:
        table = pd.DataFrame({"x": np.array(values)[CODES], **others})
        with warnings.catch_warnings(action="error"):
            model = SR3Regressor().fit(converted(table, library), EFFECTS)
        assert model.coef_names_.tolist() == names + ["z[a]"] * len(others)


@pytest.mark.parametrize(
    "form",
    [
        "{},5",
        "{}kg",
        "{} km/h",
        "{} %",
        "$1,2{}.50",
        "EUR {}",
        "{}.01.2024",
        "1/{}/24",
        "{} Jan 2024",
    ],
)
@pytest.mark.parametrize("stray", [False, True])
def test_quantities_in_another_spelling_are_refused_with_both_remedies(form, stray):
    values = [form.format(10 + i % 18) for i in range(90)]
    table = pd.DataFrame({"x": [*map(str, range(89)), "n/a"] if stray else values})
    with pytest.raises(ValueError, match="column 'x' that looks like .*convert .* categorical"):
        SR3Regressor().fit(table, EFFECTS)
    with warnings.catch_warnings(action="ignore"):
        assert SR3Regressor(categorical=["x"]).fit(table, EFFECTS).coef_.size == table.x.nunique()


@LIBRARIES
def test_an_ordered_categorical_keeps_its_order(library):
    band = pd.Categorical.from_codes(CODES, ["low", "middle", "high", "unused"], ordered=True)
    table = converted(pd.DataFrame({"band": band}), library)
    if library == "polars":
        table = table.cast(pytest.importorskip("polars").Enum(list(band.categories)))
    names = SR3Regressor().fit(table, EFFECTS).coef_names_
    assert names.tolist() == ["band[low]", "band[middle]", "band[high]"]


def arrow_columns():
    pa = pytest.importorskip("pyarrow")
    words = pa.array(np.array(["a", None, "c"])[CODES])
    return [
        words.cast(pa.string_view()),
        words.dictionary_encode(),
        pa.array(np.array([1, 2, np.nan])[CODES]),
        pa.array(CODES.astype("uint64") + np.uint64(2**63)),
        pa.array(CODES.astype("M8[ns]")),
        pa.array([Decimal(10**17 + int(code)) for code in CODES]),
    ]


@pytest.mark.parametrize("number", range(6))
def test_every_arrow_type_keeps_its_levels_apart_in_every_container(number):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    table = pa.table({"x": arrow_columns()[number], "z": np.zeros(90)})
    forms = [table, table.to_batches()[0], pl.from_arrow(table), pa.table(pl.from_arrow(table))]
    forms += [table.to_pandas(types_mapper=pd.ArrowDtype), table.select(["z", "x"])]
    for fitted, given in itertools.product(forms, forms):
        model = SR3Regressor(0, categorical=["x"]).fit(fitted, EFFECTS)
        assert_allclose(model.predict(given), EFFECTS, atol=1e-9)


@pytest.mark.parametrize(
    ("then", "now"),
    [
        (["Oslo", "Lyon", "Köln"], ["oslo", "Lyon ", unicodedata.normalize("NFD", "KÖLN")]),
        ([0.5, 0.2, 0.1], np.float32([0.5, 0.2, 0.1])),
        (np.float32([0.5, 0.2, 0.1]), [Decimal("0.50"), Decimal("0.2"), Decimal("0.1")]),
        ([1, 2, 3], [Decimal(1), Decimal(2), 3.0]),
        ([datetime.date(2024, 1, day) for day in (1, 2, 3)], pd.date_range("2024", periods=3)),
    ],
)
def test_a_level_is_found_in_another_spelling_or_type(then, now):
    fitted, given = (pd.DataFrame({"x": each}).iloc[CODES] for each in (then, now))
    model = SR3Regressor(0, categorical=["x"]).fit(fitted, EFFECTS)
    assert_allclose(model.predict(given), EFFECTS, atol=1e-9)


def test_levels_that_differ_in_case_stay_apart_and_are_named():
    table = pd.DataFrame({"gene": np.array(["AA", "Aa", "aa"])[CODES]})
    with pytest.warns(UserWarning, match="column 'gene' of X has both 'AA' and 'Aa'"):
        model = SR3Regressor(0).fit(table, EFFECTS)
    found = model.predict(pd.DataFrame({"gene": ["Aa ", "aa", "aA"]}))
    assert_allclose(found, [3, -2, model.intercept_])


def test_identifiers_get_a_warning():
    with pytest.warns(UserWarning, match="column 'id' of X has 90 levels in 90 rows"):
        SR3Regressor().fit(pd.DataFrame({"id": [f"row {i}" for i in range(90)]}), EFFECTS)


@pytest.mark.parametrize("make", [SR3RegressorCV, SR3ClassifierCV, SR3Subset, SR3MixedEffects])
def test_empty_rows_and_columns_are_left_out(make):
    table, y = shops()
    y = np.where(y > 6, "high", "low") if make is SR3ClassifierCV else y
    clean = table.assign(y=y, groups=np.arange(400) % 20)
    saved = clean.reindex([*range(100), -1, *range(100, 400), -2]).assign(blank=None, gap=np.nan)
    extra = ["groups"] * (make in (SR3RegressorCV, SR3MixedEffects))
    fits = []
    for rows in clean, saved:
        X, by_row = rows.drop(columns=["y", "groups"]), {name: rows[name] for name in extra}
        model = make().fit(X, rows.y, **by_row)
        score = model.score(X, rows.y, **by_row if make is SR3MixedEffects else {})
        fits.append(np.r_[model.coef_.ravel(), score])
    assert_allclose(*fits, atol=1e-5)


@pytest.mark.parametrize("make", [SR3Regressor, SR3ClassifierCV, SR3Subset])
@pytest.mark.parametrize("term", [("town", "year"), ("size", "year"), ("town", "sale", "year")])
def test_an_interaction_does_not_depend_on_where_a_numbers_zero_lies(make, term):
    table, y = shops()
    years = np.arange(400) % 5
    y = y + years * ((table.town == "Bath") * table.sale + table["size"] / 1000 - 5)
    y = y > 6 if make is SR3ClassifierCV else y
    options = {"interactions": [term], "categorical": ["sale"]}
    predictions = []
    for X in table.assign(year=years), table.assign(year=years + 2019):
        model = make(**options, **{"alpha": 0.01} if make is SR3Regressor else {}).fit(X, y)
        assert any(model.coef_table().term.str.contains(":"))
        predictions.append(getattr(model, "decision_function", model.predict)(X))
    assert_allclose(*predictions, atol=1e-3)


def test_too_many_interactions_are_refused_by_name(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e9)
    table = pd.DataFrame(np.zeros((20_000, 30)))
    with pytest.raises(ValueError, match="interactions gives 4,495 terms on 20,000 rows"):
        SR3Regressor(interactions=list(itertools.combinations(table, 3))).fit(table, table[0])


def test_an_index_in_another_order_is_refused_by_every_entry_point():
    table, y = shops()
    X, y = table[["size"]].sort_values("size"), pd.Series(y)
    model = SR3Regressor().fit(X, y.loc[X.index])
    for call in model.fit, model.score, model.infer, sr3nb.Problem:
        with pytest.raises(ValueError, match="same index in different orders"):
            call(X, y)
    with pytest.raises(ValueError, match="and sample_weight have the same index"):
        model.fit(X, y.loc[X.index], y**2)


def test_an_array_with_text_is_told_to_be_a_table():
    table, y = shops()
    with pytest.raises(ValueError, match="pass a table.*set_output"):
        SR3Regressor().fit(table.fillna("Ayr").to_numpy(), y)


# Responses.


def test_labels_that_differ_in_spaces_are_one_class_in_the_users_own_spelling():
    X, y = EFFECTS[:, None], np.array([" no", "yes ", " no"])[CODES]
    y[1] = "yes"
    model = SR3Classifier().fit(X, y)
    assert model.classes_.tolist() == [" no", "yes"] and model.score(X, y) == 1
    y[1] = "Yes"
    with pytest.warns(UserWarning, match="y has both 'Yes' and 'yes '"):
        model.fit(X, y)


def test_text_labels_work_wherever_labels_do():
    table, y = shops()
    X, words = table[["size", "sale"]] / [1000, 1], np.where(y > 6, "yes", "no")
    for model in SR3Subset(loss="logistic"), SR3Regressor(0.01, loss="logistic"):
        expected = model.fit(X, y > 6).coef_, model.score(X, y > 6)
        assert_array_equal(model.fit(X, words).coef_, expected[0])
        assert model.score(X[y > 6], words[y > 6]) < model.score(X, words) == expected[1]
    assert_array_equal(*(sr3nb.solve(X, b, lam=1, loss="logistic").x for b in (words, y > 6)))


@pytest.mark.parametrize("form", ["list", "nan", "string", "category", "arrow", "blank"])
@pytest.mark.parametrize("model", [SR3Classifier(), SR3Subset(loss="multinomial")], ids=repr)
def test_a_missing_label_is_refused_by_its_row(model, form):
    y = ["a", "b", {"nan": np.nan, "blank": " "}.get(form), *"ab" * 43, "c"]
    if form in ("string", "category"):
        y = pd.Series(y, dtype=form)
    elif form == "arrow":
        y = pytest.importorskip("pyarrow").chunked_array([y]).dictionary_encode()
    with pytest.raises(ValueError, match="y contains NaN or a missing value in row 2;"):
        model.fit(EFFECTS[:, None], y)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (SR3Regressor(), ["1093,09"] * 90, "y must hold numbers .*1093,09"),
        (SR3Regressor(), EFFECTS[1:], r"y has shape \(89,\), but X has 90 rows"),
        (SR3Classifier(), EFFECTS / 7, "y must hold labels, but has continuous values"),
        (SR3Classifier(), ["a", 1] * 45, "y mixes numbers and text"),
        (SR3Subset(loss="logistic"), [*"abc"] * 30, "y must have two labels"),
    ],
)
def test_an_error_about_y_names_y(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(EFFECTS[:, None], y)


def test_ranges_of_hours_are_a_factor():
    X = pd.DataFrame({"shift": np.array(["08:00-12:00", "12:00-16:00", "16:00-20:00"])[CODES]})
    assert_allclose(SR3Regressor(1e-3).fit(X, EFFECTS).predict(X), EFFECTS, atol=1e-6)


@pytest.mark.parametrize("other", [pd.to_timedelta(CODES, "D"), ["10:30"] * CODES.size])
def test_durations_do_not_pass_for_dates(other):
    model = SR3Regressor(1e-3).fit(pd.DataFrame({"day": pd.to_datetime(CODES, unit="D")}), EFFECTS)
    with pytest.raises(TypeError, match="column 'day', where fit saw dates"):
        model.predict(pd.DataFrame({"day": other}))


def test_labels_that_are_nanosecond_times_can_be_scored():
    X, y = np.eye(3)[CODES], CODES.astype("M8[D]").astype("M8[ns]")
    assert SR3Classifier(1e-3).fit(X, y).score(X, y) == 1


def test_a_level_is_named_with_all_its_digits():
    X = pd.DataFrame({"price": np.array([0.1, 1234567.25, 2], np.float32)[CODES]})
    names = SR3Regressor(categorical="price").fit(X, EFFECTS).coef_names_
    assert names.tolist() == ["price[0.1]", "price[2]", "price[1234567.25]"]


def test_the_index_that_pandas_saves_is_no_predictor():
    pa = pytest.importorskip("pyarrow")
    table = pa.Table.from_pandas(pd.DataFrame({"x": CODES}, np.arange(90) ** 2))
    assert table.num_columns == 2
    assert SR3Regressor().fit(table, EFFECTS).coef_names_.tolist() == ["x"]


@pytest.mark.parametrize(
    ("seen", "read_back"),
    [
        (["001", "020", "300"], [1, 20, 300]),
        ([1, 20, 300], ["1.0", "20.0", "300.0"]),
        (pd.date_range("2024-01-01", periods=3), ["2024-01-01", "2024-01-02", "2024-01-03"]),
    ],
)
def test_groups_are_known_again_after_a_file_has_changed_their_type(seen, read_back):
    X = np.random.default_rng(0).standard_normal((90, 2))
    model = SR3MixedEffects().fit(X[:, :1], EFFECTS + X[:, 1] / 10, np.array(seen)[CODES])
    assert_allclose(model.predict(X[:, :1], np.array(read_back)[CODES]), EFFECTS, atol=0.1)


def test_a_selected_factor_is_still_a_factor_in_the_next_step():
    from sklearn.pipeline import make_pipeline

    X = pd.DataFrame({"diet": pd.Categorical(CODES), "idle": np.sin(np.arange(90))})
    pipeline = make_pipeline(SR3Subset(2), SR3Regressor(1e-3)).fit(X, EFFECTS)
    assert pipeline[-1].feature_names_in_.tolist() == ["diet"]
    assert_allclose(pipeline.predict(X), EFFECTS, atol=1e-6)


def test_an_exposure_in_place_of_its_logarithm_is_refused():
    with pytest.raises(ValueError, match="pass the logarithm of an exposure"):
        SR3RegressorCV(loss="poisson").fit(np.eye(3)[CODES], CODES + 1, offset=30 * np.arange(90))
