"""The estimators' `infer`, on arrays and on tables."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

pytest.importorskip("sklearn")
pd = pytest.importorskip("pandas")

import sr3nb
from sr3nb.estimators import SR3Classifier, SR3ClassifierCV, SR3Regressor, SR3RegressorCV, SR3Subset

from ..helpers import differences, regression
from .test_tables import shops


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        (SR3RegressorCV(standardize=True), "least_squares"),
        (SR3Regressor(0.3, refit="dense"), "least_squares"),
        (SR3Subset(), "least_squares"),
        (SR3Classifier(0.05), "logistic"),
        (SR3ClassifierCV(), "logistic"),
    ],
    ids=repr,
)
def test_an_estimator_infers_as_a_problem_does_on_its_support(model, loss):
    X, y, _ = regression(120, 40, noise=3)
    X, y = pd.DataFrame(X).add_prefix("c"), y > 0 if loss == "logistic" else y
    rows = {"sample_weight": np.arange(120) % 3, "offset": np.sin(np.arange(120))}
    stored = pickle.dumps(model.fit(X, y, **rows))
    found = model.infer(X, y, columns=["c8", "c1"], robust=True, **rows)
    assert pickle.dumps(model) == stored

    support = (model.w_ if model.get_params().get("refit") == "dense" else model.coef_).ravel() != 0
    problem = sr3nb.Problem(X, y, loss=loss, fit_intercept=True, **rows)
    expected = problem.infer(support, columns=["c8", "c1"], robust=True)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-4)
    assert found.to_frame().index.tolist() == ["c8", "c1"]
    with pytest.raises(ValueError, match="offset was given to fit"):
        model.infer(X, y)


def test_a_level_is_measured_against_those_of_its_factor_that_the_fit_leaves_out():
    ols = pytest.importorskip("statsmodels.formula.api").ols
    table, y = shops(5000)
    table = table.assign(town=table.town.fillna("Derry"), sale=np.where(table.sale, "on", "off"))
    model = SR3Subset(categorical=["hour"], keep=["sale[on]"]).fit(table, y)
    found = model.infer(table, y).to_frame()
    expected = ols("y ~ size + C(town, Sum) + C(hour) + sale", table.assign(y=y)).fit()
    contrasts = {"size": "size", "sale[on]": "sale[T.on]"}
    contrasts["town[Bath]"] = "4 / 3 * C(town, Sum)[S.Bath]"  # against the mean of the others
    for name, contrast in contrasts.items():
        test = expected.t_test(contrast)
        assert_allclose(found.loc[name, "estimate"], test.effect[0], atol=0.2 * test.sd.item())
        assert_allclose(found.loc[name, "std_error"], test.sd.item(), rtol=0.02)
    assert found.loc["sale[off]", "std_error"] == np.inf  # It is the reference.
    assert model.infer(table, y, columns=["hour", "size"]).columns.tolist() == [5, 6, 7, 8, 0]


def test_what_an_estimator_cannot_infer_is_refused_by_name():
    X, y, _ = regression()
    three = np.arange(40) % 3
    calls = {
        "supported with C": lambda: SR3Regressor(C=differences(12)).fit(X, y).infer(X, y),
        "several targets": lambda: SR3Classifier().fit(X, three).infer(X, three),
        "with HuberLoss": lambda: SR3Subset(loss="huber").fit(X, y).infer(X, y),
        "classes that fit saw": lambda: SR3Classifier().fit(X, y > 0).infer(X, 2 * (y > 0)),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
def test_the_only_level_left_out_of_a_large_factor_is_its_reference(linear_solver):
    levels = np.r_[0, 0, 1 + np.arange(2000) % 50]
    table, y = pd.DataFrame({"f": levels}), levels + np.sin(np.arange(2002))
    model = SR3Regressor(1e-7, categorical=["f"], linear_solver=linear_solver).fit(table, y)
    found = model.infer(table, y, columns=["f"])
    assert_array_equal(np.isinf(found.std_error), model.coef_ == 0)
    assert (model.coef_ == 0).sum() == 1


def test_class_weights_do_not_count_as_more_rows():
    X, y, _ = regression(300, 4, noise=3)
    models = (SR3Classifier(class_weight=w).fit(X, y > 0) for w in (None, {False: 100, True: 100}))
    assert_allclose(*(model.infer(X, y > 0).std_error for model in models))
