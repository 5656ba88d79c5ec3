"""Records in compiled code, and other people's namedtuples beside them."""

import collections
import pickle
from typing import Any, NamedTuple

import numba
import numpy as np
import pytest

from sr3nb._kernels.jit import compiled_form, is_ready, kernel, record

compiled = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")


@record
class Line(NamedTuple):
    slope: float
    offset: float = 0.0

    def height(self, x):
        return self.slope * x + self.offset


@record
class Box(NamedTuple):
    height: float
    lid: Any


@record
class Tally(NamedTuple):
    state: Any

    def count_up(self):
        self.state["steps"] += 1
        return self.state["scale"] * self.state["steps"]


@kernel
def height_at(line, x=2.0):
    return line.height(x)


def test_a_foreign_field_may_have_the_name_of_our_method():
    assert height_at(Line(3.0, 1.0)) == 7
    Person = collections.namedtuple("Person", "height age")
    assert numba.njit(lambda person: person.height * person.age)(Person(2.0, 3)) == 6


def test_one_records_field_may_have_the_name_of_anothers_method():
    assert kernel(lambda box: box.lid.height(box.height))(Box(5.0, Line(2.0))) == 10


@pytest.mark.parametrize("order", [1, -1])
def test_a_namesake_with_the_same_fields_is_not_taken_for_a_record(order):
    # Numba remembers the first type that it meets under a name, so each order has its own dtype.
    number = {1: np.float32, -1: np.int16}[order]
    Namesake = collections.namedtuple("Line", Line._fields)
    echo = numba.njit(lambda value: value)
    for cls in [Line, Namesake][::order]:
        assert type(echo(cls(number(1), number(2)))) is cls


def test_compiled_code_calls_and_returns_a_nested_record():
    height, lid = kernel(lambda box: (box.lid.height(3.0), box.lid))(Box(2.0, Line(2.0, 1.0)))
    assert (height, lid, type(lid)) == (7, (2, 1), Line)


def test_a_structured_scalar_in_a_record_is_changed_in_place():
    states = np.array([(0.5, 3)], [("scale", float), ("steps", np.int64)])
    assert kernel(lambda tally: tally.count_up())(compiled_form(Tally(states[0]))) == 2
    assert states["steps"] == 4


def test_a_record_is_still_a_namedtuple_that_pickles():
    line = pickle.loads(pickle.dumps(Line(2.0)._replace(offset=1.0)))
    assert (type(line), line, line.height(1.0)) == (Line, (2, 1), 3)


@compiled
def test_repeated_calls_do_not_work_out_types_in_python(monkeypatch):
    call = kernel(lambda box: box.height)
    box = Box(1.0, Tally(np.zeros(1, [("steps", np.int8)])[0]))
    call(box)
    assert is_ready(call, box)
    asked, typeof = [], numba.typeof
    for owner, name in (numba, "typeof"), (call, "typeof_pyval"):
        monkeypatch.setattr(owner, name, lambda value: asked.append(value) or typeof(value))
    assert all(call(box) == 1 and is_ready(call, box) for _ in range(1000))
    assert len(asked) < 100  # Numba 0.60 forgets now and then


@compiled
def test_long_arguments_are_told_apart_by_their_first_type():
    first, rest = kernel(lambda x, rest: x), (np.ones(1),) * 40
    first(1.0, rest)
    for _ in range(10):
        assert is_ready(first, 1.0, rest) and not is_ready(first, 1, rest)


@compiled
def test_a_kernel_is_ready_only_for_the_types_that_it_was_compiled_for():
    first = kernel(lambda x, scale=2.0: scale * x[0])
    x, frozen = np.ones(4), np.broadcast_to(np.ones(4), 4)
    assert not is_ready(first, x) and not first.signatures
    first(x)
    assert is_ready(first, np.zeros(9))
    for arguments in [x[::2]], [frozen], [x.astype("f4")], [x, 2.0], [object()], [], [x, 1, 2]:
        assert not is_ready(first, *arguments)
    assert len(first.signatures) == 1
