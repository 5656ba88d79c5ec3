"""Spelling out an argument's default changes neither the route nor the answer."""

import dataclasses
import importlib
import inspect

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_equal
from scipy.sparse.linalg import LinearOperator

import sr3nb

from .helpers import regression

X, Y, _ = regression()
PICTURE = np.pad(np.ones((8, 8)), 4) + 0.1 * regression(16, 16)[0]
HOLES = np.where(regression(40, 12, seed=1)[0] > 1, np.nan, X[:, :2] @ X[:2])
PROBLEM = sr3nb.Problem(X, Y)
LAM = {"lam": 0.1}

# For each public callable with an optional argument, the calls to make: (arguments, keywords).
CALLS = {
    "solve": [((X, Y), LAM)],
    "Problem": [((X, Y), {})],
    "Problem.solve": [((PROBLEM,), LAM)],
    "Problem.path": [((PROBLEM,), {})],
    "Problem.lam_max": [((PROBLEM,), {})],
    "Problem.subset": [((PROBLEM,), {})],
    "Problem.infer": [((PROBLEM,), {})],
    "Problem.select": [((PROBLEM, PROBLEM.path(n_lams=3)), {})],
    **{name: [((), {})] for name in ("L0", "L1", "L2Squared", "Mixed", "Huber")},
    **{name: [((0.5,), {})] for name in ("CAD", "Lp", "MCP", "SCAD")},
    "Group": [(([0, 0, 1],), {})],
    "Spectral": [(((2, 3),), {})],
    "Custom": [((np.sum, np.minimum), {})],
    "CustomLoss": [((np.sum, np.ones_like), {})],
    "operators.Differences": [(((3, 4),), {})],
    "theory.singular_values": [((X, 1.0), {})],
    "theory.condition_number": [((X, 1.0), {})],
    "theory.kappa_for_condition": [((X, 1.5), {})],
    "theory.tv_singular_values": [(((3, 4), 1.0), {})],
    "applications.denoise": [((PICTURE,), LAM), ((PICTURE,), {})],
    "applications.deblur": [((PICTURE, np.ones((3, 3)) / 9), LAM)],
    "applications.inpaint": [((PICTURE, PICTURE > 0), {})],
    "applications.recover_steps": [((X, Y), LAM), ((X, Y), {})],
    "applications.fuse_tasks": [(([X, X], [Y, -Y]), LAM)],
    "applications.complete_matrix": [
        ((HOLES,), LAM),
        ((HOLES,), {}),
        ((sp.csr_array(HOLES),), {"lam": 1, "tol": 1e-4, "max_iter": 2000}),
    ],
}


def defaults_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def spelled_out(name, function):
    """The function's own defaults, and those of the options that it passes on."""
    passed_on = {}
    if "options" in inspect.signature(function).parameters:
        passed_on = defaults_of(sr3nb.Problem.solve)
        passed_on |= {} if name == "Problem.path" else defaults_of(sr3nb.Problem)
        for own in "regularizer", "lam", "kappa", "C":
            passed_on.pop(own, None)
    return passed_on | defaults_of(function)


def observed(value):
    if isinstance(value, sr3nb.Problem):
        return observed(value.solve(lam=1))
    if isinstance(value, sr3nb.Path):
        return [observed(result) for result in value]
    if isinstance(value, LinearOperator):
        return value @ np.eye(value.shape[1])
    if dataclasses.is_dataclass(value):
        return {name: observed(field) for name, field in vars(value).items()}
    return value


@pytest.mark.parametrize("name", CALLS)
def test_a_function_ignores_defaults_that_are_spelled_out(name):
    function = sr3nb
    for part in name.split("."):
        function = getattr(function, part)
    for arguments, keywords in CALLS[name]:
        plain = function(*arguments, **keywords)
        spelled = function(*arguments, **spelled_out(name, function) | keywords)
        assert_equal(observed(spelled), observed(plain))


def test_every_function_with_a_default_has_a_call():
    found = {f"Problem.{name}": method for name, method in vars(sr3nb.Problem).items()}
    for prefix in "", "applications.", "operators.", "theory.":
        module = importlib.import_module(f"sr3nb.{prefix}".rstrip("."))
        found |= {prefix + name: getattr(module, name) for name in module.__all__}
    public = {
        name
        for name, item in found.items()
        if callable(item) and "._" not in name
        if not (
            inspect.isclass(item) and issubclass(item, sr3nb.Result | sr3nb.Inference | Warning)
        )
        if defaults_of(item)
    }
    assert public == CALLS.keys()


@pytest.mark.parametrize(
    "name",
    [
        *(f"estimators.SR3{kind}" for kind in ("Regressor", "RegressorCV", "Subset")),
        *(f"estimators.SR3{kind}" for kind in ("Classifier", "ClassifierCV", "MixedEffects")),
        *("sindy.SR3Optimizer", "sindy.StableOptimizer"),
    ],
)
def test_an_estimator_ignores_defaults_that_are_spelled_out(name):
    module, _, name = name.partition(".")
    cls = getattr(pytest.importorskip(f"sr3nb.{module}", exc_type=ImportError), name)
    y = np.roll(X, 1, 1) - X if module == "sindy" else Y > 0 if "Classifier" in name else Y
    data = (X, y, np.arange(len(X)) % 5) if "Mixed" in name else (X, y)
    plain = cls().fit(*data)
    spelled = cls(**defaults_of(cls)).fit(*data, **defaults_of(cls.fit))
    assert_equal(spelled.coef_, plain.coef_)
    assert_equal(spelled.predict(X, **defaults_of(cls.predict)), plain.predict(X))
