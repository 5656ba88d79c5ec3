"""exp, expm1 and log1p against decimal arithmetic, in a loop like those of the losses."""

from decimal import Context, Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sr3nb._kernels.elementary import exp, expm1, log1p
from sr3nb._kernels.jit import summing_kernel

EXACT = Context(prec=360)  # enough digits for 1 + 1e-320
rng = np.random.default_rng(0)
SMALL = rng.choice([-1, 1], 60) * 10.0 ** -rng.uniform(0, 320, 60)
EXPONENTS = np.r_[SMALL, rng.uniform(-3, 3, 150), rng.uniform(-745, 709.7, 100), -745, -720, 709.78]


@summing_kernel
def all_three(x):
    out = np.empty((3, x.size))
    for i in range(x.size):
        out[0, i], out[1, i], out[2, i] = exp(x[i]), expm1(x[i]), log1p(x[i])
    return out


@pytest.mark.parametrize(
    ("row", "exact", "arguments"),
    [
        (0, EXACT.exp, EXPONENTS),
        (1, lambda x: EXACT.subtract(EXACT.exp(x), 1), EXPONENTS),
        (
            2,
            lambda y: EXACT.ln(EXACT.add(y, 1)),
            np.r_[SMALL, rng.uniform(-1, 3, 150), 10 ** rng.uniform(0, 306, 30), 1e-15 - 1],
        ),
    ],
    ids=["exp", "expm1", "log1p"],
)
def test_the_error_is_within_two_units_in_the_last_place(row, exact, arguments):
    wanted = np.array([float(exact(Decimal(x))) for x in arguments])
    assert (abs(all_three(arguments)[row] - wanted) <= 2 * np.spacing(abs(wanted))).all()


def test_the_exponentials_overflow_underflow_and_keep_a_nan():
    found = all_three(np.array([709.79, 1e300, np.inf, -746, -1e300, -np.inf, 0, np.nan]))
    assert_array_equal(found[0], [np.inf] * 3 + [0, 0, 0, 1, np.nan])
    assert_array_equal(found[1], [np.inf] * 3 + [-1, -1, -1, 0, np.nan])
    assert_array_equal(found[2, -2:], [0, np.nan])
