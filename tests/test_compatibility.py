"""What a release made public stays, and what it pickled still opens.

To add to the public surface, add lines to public_api.txt. Never change a line there, or a file
in pickles/: `python -m tests.test_compatibility` writes the files of a new version beside them.
"""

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
X, Y, _ = regression()


def signature(function):
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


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
        ours = [
            base for base in getattr(item, "__mro__", ()) if base.__module__.startswith("sr3nb")
        ]
        for member in sorted({key for base in ours for key in vars(base) if key[0] != "_"}):
            if not member.startswith("set_") or member == "set_params":  # not scikit-learn's own
                value = getattr(item, member)
                yield f"{label}.{member}" + (signature(value) if inspect.isfunction(value) else "")


@pytest.mark.parametrize("suffix", MODULES)
def test_the_public_surface_is_the_listed_one(suffix):
    if MODULES[suffix]:
        pytest.importorskip(MODULES[suffix])
    lines = (HERE / "public_api.txt").read_text().splitlines()
    listed = {line for line in lines if line.startswith(f"sr3nb{suffix}:")}
    assert set(surface(f"sr3nb{suffix}")) == listed


def core_objects():
    problem = sr3nb.Problem(X, Y, C=operators.Differences(12), loss=sr3nb.Huber(2.0), trim=0.05)
    return {
        "problem": problem,
        "result": problem.solve(sr3nb.Group(np.arange(11) // 2, sr3nb.MCP(1.0)), lam=2),
        "path": sr3nb.Problem(X, Y).path(sr3nb.L1(weights=np.arange(12)), n_lams=3),
        "steps": applications.recover_steps(X, Y, lam=1),
        "tasks": applications.fuse_tasks([X, X], [Y, -Y], lam=1),
        "completion": applications.complete_matrix(sp.csr_array(X * (X > 0)), lam=2),
    }


def estimator_objects():
    from sr3nb.estimators import SR3Classifier, SR3Regressor, SR3RegressorCV

    return {
        "regressor": SR3Regressor(0.1, regularizer=sr3nb.L0()).fit(X, Y),
        "search": SR3RegressorCV(alphas=8).fit(X, Y),
        "classifier": SR3Classifier(0.05).fit(X, Y > 0),
    }


def sindy_objects():
    from sr3nb.sindy import SR3Optimizer

    return {"optimizer": SR3Optimizer(0.1, trimming_fraction=0.1).fit(X, Y)}


def observed(name, item):
    """What a user would read from the object, as plain arrays."""
    if name == "problem":
        return [item.kappa, item.value(np.ones(11))]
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


if __name__ == "__main__":
    for kind, make in KINDS.items():
        stored = {name: (item, observed(name, item)) for name, item in make().items()}
        with open(HERE / "pickles" / f"{sr3nb.__version__}-{kind}.pkl", "xb") as file:
            pickle.dump(stored, file, protocol=4)
