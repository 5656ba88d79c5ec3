"""What a release made public stays, and what it pickled still opens.

public_api.txt holds the calls of every release. Never change a line there, or a file in pickles/:
`python -m tests.test_compatibility` adds those of a new version. Until then, a name that is new
goes into unreleased_api.txt, so that none becomes public by accident.
"""

import ast
import dataclasses
import importlib
import inspect
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sr3nb
from sr3nb import applications, operators

from .helpers import regression

HERE = Path(__file__).parent
MODULES = {"": None, ".applications": None, ".operators": None, ".theory": None}
MODULES |= {".estimators": "sklearn", ".plotting": "matplotlib", ".sindy": "pysindy"}
# The members from scikit-learn and PySINDy that all their supported versions have.
INHERITED = {"get_params", "set_params", "get_metadata_routing", "predict", "score", "complexity"}
INHERITED |= {"transform", "fit_transform", "inverse_transform", "set_output"}
INHERITED |= {"get_support", "get_feature_names_out"}
# The changelog has an upgrade step for each of these.
CHANGED_DEFAULTS = {
    "CV": ("standardize=False", "standardize='auto'"),
    ".infer": ("robust=False", "robust=None"),
}
X, Y, _ = regression()
GROUPS = np.arange(len(Y)) % 6


def signature(function, keyword_only=True):
    bare = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and (keyword_only or p.kind != p.KEYWORD_ONLY)
    ]
    return str(inspect.Signature(bare))


def inherited(item):
    """Yield the members that a class has from other libraries, with their signatures.

    Those of the generated `set_*_request` methods follow from ours. Otherwise, what varies with
    the other library's version is left out: keyword-only arguments, and names not in `INHERITED`.
    """
    for member in dir(item):
        if member.startswith("set_") and member.endswith("_request"):
            names = sorted(inspect.signature(getattr(item, member)).parameters.keys() - {"self"})
            yield f"{member}(*, {', '.join(f'{name}=UNCHANGED' for name in names)})"
        elif member in INHERITED and not any(member in vars(base) for base in own_bases(item)):
            value = getattr(item, member)
            yield member + (signature(value, keyword_only=False) if callable(value) else "")


def own_bases(item):
    return [base for base in getattr(item, "__mro__", ()) if base.__module__.startswith("sr3nb")]


def surface(module):
    for name in importlib.import_module(module).__all__:
        item, label = getattr(importlib.import_module(module), name), f"{module}:{name}"
        made_by_us = inspect.isclass(item) and issubclass(item, sr3nb.Result | Warning)
        yield (
            label
            if made_by_us
            else label
            + signature(
                item.__init__ if inspect.isclass(item) and not issubclass(item, tuple) else item
            )
        )
        if dataclasses.is_dataclass(item):
            yield from (f"{label}.{field.name}" for field in dataclasses.fields(item))
        yield from (f"{label}.{member}" for member in inherited(item))
        for member in sorted({k for base in own_bases(item) for k in vars(base) if k[0] != "_"}):
            if not member.startswith("set_") or member == "set_params":  # not scikit-learn's own
                value = getattr(item, member)
                yield f"{label}.{member}" + (signature(value) if inspect.isfunction(value) else "")


def listed(name, module):
    """From each listed label of a module to its signatures."""
    calls = {}
    for line in (HERE / name).read_text().splitlines():
        label, bracket, rest = line.partition("(")
        if label.startswith(f"{module}:"):
            calls.setdefault(label, []).append(bracket + rest)
    return calls


def parameters(text):
    """The name, kind and written default of each parameter of a written signature."""
    node = ast.parse(f"def f{text}: ...").body[0].args
    defaults = [None] * (len(node.args) - len(node.defaults)) + node.defaults
    found = {
        arg.arg: (i, default)
        for i, (arg, default) in enumerate(zip(node.args, defaults, strict=True))
    }
    found |= {a.arg: ("keyword", d) for a, d in zip(node.kwonlyargs, node.kw_defaults, strict=True)}
    found = {
        name: (kind, default and ast.unparse(default)) for name, (kind, default) in found.items()
    }
    return found | {
        star: (star, "") for star, has in (("*", node.vararg), ("**", node.kwarg)) if has
    }


def still_binds(then, now):
    """Whether every call that fitted one signature fits the other, and means the same."""
    if not then or not now:
        return then == now
    before, after = parameters(then), parameters(now)
    kept = all(
        name in after and kind in ("keyword", after[name][0]) and default in (None, after[name][1])
        for name, (kind, default) in before.items()
    )
    return kept and all(after[name][1] is not None for name in after.keys() - before.keys())


@pytest.mark.parametrize(
    ("now", "binds"),
    [
        ("(a, b=1, *, c=2, d=None)", True),
        ("(a=0, b=1, c=2)", True),
        ("(a, b=3, *, c=2)", False),
        ("(b=1, a=0, *, c=2)", False),
        ("(a, *, b=1, c=2)", False),
        ("(a, b=1)", False),
        ("(a, b=1, *, c=2, d)", False),
    ],
)
def test_only_a_change_that_breaks_a_call_counts(now, binds):
    assert still_binds("(a, b=1, *, c=2)", now) == binds


@pytest.mark.parametrize("suffix", MODULES)
def test_every_released_call_still_binds_and_nothing_else_is_public(suffix):
    if MODULES[suffix]:
        pytest.importorskip(MODULES[suffix])
    module = f"sr3nb{suffix}"
    now = {line.partition("(")[0]: "".join(line.partition("(")[1:]) for line in surface(module)}
    released = listed("public_api.txt", module)
    assert now.keys() == released.keys() | listed("unreleased_api.txt", module).keys()
    for label, signatures in released.items():
        for suffix, (old, new) in CHANGED_DEFAULTS.items():
            if label.endswith(suffix):
                signatures = [then.replace(old, new) for then in signatures]
        assert all(still_binds(then, now[label]) for then in signatures), label


def table():
    pd = pytest.importorskip("pandas")
    return pd.DataFrame({"size": X[:, 0], "site": np.array([*"abcdef"])[GROUPS], "id": GROUPS // 2})


def core_objects():
    problem = sr3nb.Problem(X, Y, C=operators.Differences(12), loss=sr3nb.Huber(2.0), trim=0.05)
    return {
        "problem": problem,
        "result": problem.solve(sr3nb.Group(np.arange(11) // 2, sr3nb.MCP(1.0)), lam=2),
        "path": sr3nb.Problem(X, Y).path(sr3nb.L1(weights=np.arange(12)), n_lams=3),
        "steps": applications.recover_steps(X, Y, lam=1),
        "tasks": applications.fuse_tasks([X, X], [Y, -Y], lam=1),
        "weighted problem": sr3nb.Problem(
            X,
            Y**2,
            loss=sr3nb.Tweedie(1.5),
            sample_weight=1 + abs(Y),
            offset=X[:, 0],
            fit_intercept=True,
        ),
        "result with an intercept": sr3nb.solve(X, Y + 3, lam=1, fit_intercept=True),
        "subset": sr3nb.Problem(X, Y + 3, fit_intercept=True).subset(),
        "picture": applications.denoise(X),
        "completion": applications.complete_matrix(sp.csr_array(X * (X > 0)), lam=2),
        "inference": sr3nb.Problem(X, Y).infer(level=0.9),
    }


def estimator_objects():
    from sr3nb.estimators import (
        SR3Classifier,
        SR3ClassifierCV,
        SR3MixedEffects,
        SR3Regressor,
        SR3RegressorCV,
        SR3Subset,
    )

    return {
        "regressor": SR3Regressor(0.1, regularizer=sr3nb.L0()).fit(X, Y),
        "search": SR3RegressorCV(alphas=8).fit(X, Y),
        "classifier": SR3Classifier(0.05).fit(X, Y > 0),
        "three classes": SR3ClassifierCV(alphas=8).fit(
            X, np.digitize(Y, np.quantile(Y, [0.3, 0.6]))
        ),
        "counts": SR3RegressorCV(alphas=8, loss="poisson").fit(X, abs(Y).round()),
        "best subset": SR3Subset().fit(X, Y),
        "mixed": SR3MixedEffects().fit(X, Y + GROUPS * (1 + X[:, 0]), GROUPS),
        "table": SR3RegressorCV(
            refit="dense", categorical=["id"], interactions=[("size", "site")]
        ).fit(table(), Y + 3 * GROUPS * (1 + X[:, 0])),
        "survival": SR3Regressor(0.01, loss="cox").fit(
            X, np.c_[np.argsort(np.argsort(Y)) + 1, GROUPS > 0], strata=GROUPS % 2
        ),
        "overdispersed counts": SR3Regressor(0.1, loss=sr3nb.NegativeBinomial(2)).fit(
            X, abs(Y).round()
        ),
    }


def sindy_objects():
    from sr3nb.sindy import SR3Optimizer, StableOptimizer

    return {
        "optimizer": SR3Optimizer(0.1, trimming_fraction=0.1).fit(X, Y),
        "stable": StableOptimizer().fit(X, np.roll(X, 1, 1) - X),
    }


def observed(name, item):
    """What a user would read from the object, as plain arrays."""
    if name == "problem":
        return [item.kappa, item.value(np.ones(11))]
    if name == "weighted problem":
        return [item.kappa, item.intercept(np.full(12, 0.1))]
    if name == "subset":
        return [item.coef, item.intercept, item.support, list(item.alternatives)]
    if name == "mixed":
        return [item.coef_, item.variances_, item.noise_variance_, item.predict(X, GROUPS)]
    if name == "inference":
        return [item.estimate, item.std_error, item.lower, item.p_value, item.discoveries()]
    if name == "table":
        return [item.coef_, list(item.kappa_.values()), item.predict(table())]
    if name == "survival":
        return [item.coef_, item.predict_survival(X, [5, 20], strata=GROUPS % 2)]
    if name == "stable":
        return [item.centre_, item.radius_, item.eigenvalues_, item.predict(X)]
    if name == "completion":
        return [item.rank, item.objective, item.x.toarray(), item.predict([1], [2])]
    if name == "path":
        return [item.lams, *observed("result", item[1])]
    if isinstance(item, sr3nb.Result):
        fields = [value for value in vars(item).values() if isinstance(value, np.ndarray | float)]
        return [*fields, item.support, item.regularizer.value(item.w.ravel())]
    return [item.coef_, item.intercept_, item.predict(X)]


KINDS = {"core": core_objects, "sklearn": estimator_objects, "pysindy": sindy_objects}


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("path", sorted((HERE / "pickles").glob("*.pkl")), ids=lambda p: p.stem)
def test_stored_objects_open_whole(path):
    if (kind := path.stem.split("-")[1]) != "core":
        pytest.importorskip(kind)
    for name, (item, expected) in pickle.loads(path.read_bytes()).items():
        assert repr(item)
        for now, then in zip(observed(name, item), expected, strict=True):
            assert_allclose(now, then, rtol=1e-7, atol=1e-12)
        if isinstance(item, sr3nb.Result):
            assert (dataclasses.replace(item).intercept != 0) == ("intercept" in name)
        elif hasattr(item, "get_params"):
            assert item.get_params().keys() == type(item)().get_params().keys()


@pytest.mark.parametrize("module", ["sr3nb.methods.monitor", "sr3nb._solve.monitor"])
def test_what_a_callback_saw_in_an_earlier_release_still_opens(module):
    history = []
    sr3nb.solve(X, Y, lam=1, callback=history.append)
    stored = pickle.dumps(history[0], protocol=0)
    stored = stored.replace(type(history[0]).__module__.encode(), module.encode())
    assert_allclose(pickle.loads(stored).x, history[0].x)


if __name__ == "__main__":
    lines = {line for suffix in MODULES for line in surface(f"sr3nb{suffix}")}
    with open(HERE / "public_api.txt", "r+") as file:
        file.writelines(f"{line}\n" for line in sorted(lines - set(file.read().splitlines())))
    (HERE / "unreleased_api.txt").write_text("")
    for kind, make in KINDS.items():
        stored = {name: (item, observed(name, item)) for name, item in make().items()}
        with open(HERE / "pickles" / f"{sr3nb.__version__}-{kind}.pkl", "xb") as file:
            pickle.dump(stored, file, protocol=4)
