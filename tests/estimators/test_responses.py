"""Overdispersed counts, proportions and stratified survival, judged by statsmodels and formulas."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("sklearn")
sm = pytest.importorskip("statsmodels.api")

import sr3nb
from sr3nb.estimators import SR3Classifier, SR3Regressor, SR3RegressorCV, SR3Subset


def design(m=300, d=4, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((m, d))
    return X, X[:, 0] - 0.7 * X[:, 2], rng


@pytest.mark.parametrize(("theta", "level"), [(0.2, 1), (3, 0), (3, 12), (1e4, 1)])
def test_the_negative_binomial_is_statsmodels(theta, level):
    X, u, rng = design()
    y, offset = rng.poisson(np.exp(u + level) * rng.gamma(theta, 1 / theta, 300)), X[:, 1] ** 2 / 9
    family = sm.families.NegativeBinomial(alpha=1 / theta)
    expected = sm.GLM(y, sm.add_constant(X), family, offset=offset).fit(tol=1e-13)
    model = SR3Regressor(0, loss=sr3nb.NegativeBinomial(theta)).fit(X, y, offset=offset)
    assert_allclose(np.r_[model.intercept_, model.coef_], expected.params, atol=1e-6)
    explained = 1 - expected.deviance / expected.null_deviance
    assert model.score(X, y, offset=offset) == pytest.approx(explained)


def test_proportions_with_their_trials_are_statsmodels_binomial_and_the_single_trials():
    X, u, rng = design(60)
    trials = rng.integers(1, 30, 60)
    ones = rng.binomial(trials, 1 / (1 + np.exp(-u)))
    expected = sm.GLM(np.c_[ones, trials - ones], sm.add_constant(X), sm.families.Binomial()).fit()
    model = SR3Regressor(0, loss="logistic").fit(X, ones / trials, trials)
    assert_allclose(np.r_[model.intercept_, model.coef_], expected.params, atol=1e-5)
    explained = 1 - expected.deviance / expected.null_deviance
    assert model.score(X, ones / trials, trials) == pytest.approx(explained)

    single = np.concatenate([np.arange(n) < k for n, k in zip(trials, ones, strict=True)])
    options = {"lam": 9, "kappa": 5, "loss": "logistic", "fit_intercept": True, "tol": 1e-8}
    grouped = sr3nb.solve(X, ones / trials, sample_weight=trials, **options)
    apart = sr3nb.solve(X.repeat(trials, axis=0), single, **options)
    assert_allclose(grouped.w, apart.w, atol=1e-6)
    assert grouped.objective == pytest.approx(apart.objective)


def test_exact_proportions_are_fitted_exactly():
    X, u, _ = design()
    model = SR3Regressor(0, loss="logistic").fit(X, 1 / (1 + np.exp(-u)))
    assert_allclose(model.coef_, [1, 0, -0.7, 0], atol=1e-5)


def survival(m=300, d=4):
    X, u, rng = design(m, d)
    strata = rng.choice(["east", "north", "west"], m)
    X[:, 1] += 2 * (strata == "east")  # Without the strata, this column would seem to matter.
    times = np.ceil(rng.exponential(np.exp(-u - 2 * (strata == "east"))) * 30)
    return X, np.c_[times, rng.random(m) < 0.8], strata


@pytest.mark.parametrize("make", [lambda **k: SR3Regressor(0, **k), lambda **k: SR3Subset(4, **k)])
def test_a_stratified_cox_model_is_statsmodels(make):
    X, y, strata = survival()
    y[strata == "west", 1] = 0  # A stratum without events adds nothing.
    expected = sm.PHReg(y[:, 0], X, y[:, 1], strata=strata, ties="efron").fit().params
    assert_allclose(make(loss="cox").fit(X, y, strata=strata).coef_, expected, atol=1e-5)


@pytest.mark.parametrize("stratified", [False, True])
def test_survival_curves_follow_efrons_formula(stratified):
    (X, y, strata), weights = survival(), 0.5 + np.arange(300) % 3
    X[:, 0] += 2000  # The risks themselves would overflow.
    options = {"strata": strata if stratified else None, "offset": X[:, 3] / 2}
    model = pickle.loads(pickle.dumps(SR3Regressor(0.01, loss="cox").fit(X, y, weights, **options)))
    u, (times, events), asked = model.predict(X, options["offset"]), y.T, np.array([0, 1, 7.5, 1e9])
    is_peer = (strata == strata[:, None]) | (not stratified)
    risks = np.exp(u - u.mean())
    is_tied = is_peer & (times == times[:, None]) & (events > 0)
    ties, earlier = np.maximum(is_tied.sum(axis=1), 1), np.tril(is_tied, -1).sum(axis=1)
    at_risk = ((is_peer & (times >= times[:, None])) - is_tied * (earlier / ties)[:, None]) @ (
        weights * risks
    )
    hazards = events * (is_tied @ weights / ties) / at_risk
    cumulative = (is_peer * hazards) @ (times[:, None] <= asked)
    assert_allclose(
        model.predict_survival(X, asked, **options), np.exp(-risks[:, None] * cumulative)
    )


@pytest.mark.parametrize("model", [SR3RegressorCV(), SR3Subset()], ids=repr)
@pytest.mark.parametrize("response", ["counts", "proportions", "strata"])
def test_a_tuned_fit_finds_the_planted_columns(model, response):
    X, u, rng = design(600, 20)
    if response == "counts":
        y = rng.poisson(np.exp(u) * rng.gamma(2, 0.5, 600))
        model.set_params(loss=sr3nb.NegativeBinomial(2)).fit(X, y)
    elif response == "proportions":
        y = rng.binomial(20, 1 / (1 + np.exp(-u))) / 20
        model.set_params(loss="logistic").fit(X, y, np.full(600, 20))
    else:
        X, y, strata = survival(600, 20)
        assert (
            model.set_params(loss="cox").fit(X, y, strata=strata).score(X, y, strata=strata) > 0.65
        )
    assert np.flatnonzero(model.coef_).tolist() == [0, 2]


def test_strata_and_curves_are_refused_where_they_mean_nothing():
    X, y, strata = survival()
    plain, stratified = (SR3Regressor(loss="cox").fit(X, y, strata=s) for s in (None, strata))
    calls = {
        "strata is supported only": lambda: SR3Regressor().fit(X, y, strata=strata),
        "needs loss='cox'": lambda: SR3Regressor().fit(X, y).predict_survival(X, 1),
        "strata has 5 labels": lambda: SR3Subset(loss="cox").fit(X, y, strata=strata[:5]),
        "strata was not given": lambda: plain.predict_survival(X, 1, strata=strata),
        "strata was given": lambda: stratified.predict_survival(X, 1),
        "the label 'south'": lambda: stratified.predict_survival(X[:1], 1, strata=["south"]),
        "proportions from 0 to 1": lambda: SR3Regressor(loss="logistic").fit(X, y[:, 0]),
        "theta must be": lambda: sr3nb.NegativeBinomial(0),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_with_heavy_ties_the_curves_are_near_kaplan_and_meiers():
    X, _, rng = design(2000)
    times, events = np.ceil(rng.exponential(size=2000)), rng.random(2000) < 0.9
    model = SR3Regressor(9, loss="cox").fit(X, np.c_[times, events])
    expected = sm.SurvfuncRight(times, events).surv_prob[:3]
    assert_allclose(model.predict_survival(X[:1], [1, 2, 3])[0], expected, atol=1e-3)


def test_a_stratified_model_is_scored_within_its_strata():
    X, y, strata = survival()
    model = SR3Regressor(0.01, loss="cox").fit(X, y, strata=strata)
    u, (times, events) = model.predict(X), y.T
    outlasts = (times > times[:, None]) | ((times == times[:, None]) & (events == 0))
    pairs = outlasts & (events[:, None] > 0) & (strata == strata[:, None])
    assert model.score(X, y, strata=strata) == pytest.approx((u[:, None] > u)[pairs].mean())
    with pytest.raises(ValueError, match="strata was given to fit, so score needs it"):
        model.score(X, y)
    search = SR3RegressorCV(loss="cox", alphas=5, scoring=lambda model, X, y: model.score(X, y))
    assert search.fit(X, y, strata=strata).coef_[0] > 0


@pytest.mark.parametrize("as_rates", [False, True])
def test_rows_without_exposure_are_left_out(as_rates):
    X, u, rng = design()
    exposure = np.arange(300) % 4 / 2
    counts, used = rng.poisson(exposure * np.exp(u)), exposure > 0
    with np.errstate(all="ignore"):
        y, by_row = (
            (counts / exposure, {"sample_weight": exposure})
            if as_rates
            else (counts, {"offset": np.log(exposure)})
        )
    clean = X[used], y[used]
    own = {name: values[used] for name, values in by_row.items()}
    model, expected = (
        SR3RegressorCV(loss="poisson").fit(X, y, **by_row),
        SR3RegressorCV(loss="poisson").fit(*clean, **own),
    )
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert model.score(X, y, **by_row) == pytest.approx(expected.score(*clean, **own))
    options = {"lam": 1, "kappa": 1, "loss": "poisson"}
    assert_allclose(
        sr3nb.solve(X, y, **options, **by_row).x, sr3nb.solve(*clean, **options, **own).x, atol=1e-5
    )
    if not as_rates:
        assert not model.predict(X, **by_row)[~used].any()
        with pytest.raises(ValueError, match="offset is -inf in rows 0, 4.*no exposure, but y is"):
            model.fit(X, y + 1, **by_row)


@pytest.mark.parametrize("response", ["counts", "proportions"])
def test_overdispersion_does_not_fill_a_subset(response):
    X, u, rng = design(500, 40)
    u = u / 2 + 0.7 * rng.standard_normal(500)
    if response == "counts":
        y, options = rng.poisson(np.exp(3 + u)), {"loss": "poisson"}
    else:
        y = rng.binomial(9, 1 / (1 + np.exp(-3 * u))) / 9
        options = {"loss": "logistic", "sample_weight": np.full(500, 9)}
    problem = sr3nb.Problem(X, y, fit_intercept=True, **options)
    for found in problem.subset(), problem.select(problem.path(n_lams=20)):
        # A criterion admits one of 38 idle columns now and then, with any loss.
        assert found.support[[0, 2]].all() and found.support.sum() <= 3


@pytest.mark.parametrize("classes", [2, 3])
def test_a_refit_that_separates_only_some_rows_is_firths_fit(classes):
    from scipy.optimize import minimize
    from scipy.special import log_softmax

    X, _, rng = design(80, 3)
    X[:, 1] = np.arange(80) < 30
    X[:, 2] *= X[:, 1]
    y = np.where(X[:, 1], X[:, 2] > 0, rng.integers(classes, size=80))
    A, indicators = np.c_[X, np.ones(80)], np.eye(classes)[y]

    def log_probabilities(x):
        return log_softmax(np.c_[np.zeros(80), A @ x.reshape(4, -1)], axis=1)

    def objective(x):
        p = np.exp(log_probabilities(x))[:, 1:]
        W = p[:, :, None] * (np.eye(classes - 1) - p[:, None])
        information = np.einsum("ia,ikl,ib->akbl", A, W, A).reshape(x.size, x.size)
        return -(indicators * log_probabilities(x)).sum() - np.linalg.slogdet(information)[1] / 2

    expected = log_probabilities(minimize(objective, np.zeros(4 * (classes - 1))).x)
    model = SR3Classifier(0, multi_class="multinomial").fit(X, y)
    assert_allclose(model.predict_proba(X), np.exp(expected), atol=5e-3)
