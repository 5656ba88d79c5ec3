"""`exp`, `expm1` and `log1p` in plain arithmetic, so that a loop that calls them can use SIMD.

Numba's own versions call the C library for one number at a time, unless Intel's SVML is installed.
These have no branch and no table. They are accurate to two units in the last place, and pass on a
NaN. The exponentials overflow to inf, and underflow gradually to 0.
"""

import math

import numpy as np

from .jit import inlined

# Adding this to a number below 2^51 rounds it to an integer, which the sum holds in its low bits.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023

# log 2 in two parts. The first ends in 21 zero bits, so its product with an exponent is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
_LOG_2_INVERSE = 1 / math.log(2)
_ROOT_2 = math.sqrt(2)
_LEAST_ARGUMENT, _GREATEST_ARGUMENT = -746.0, 710.0  # Beyond these, exp is 0 or inf.


@inlined
def _power_of_two(k: float) -> float:
    """Return 2^k for a whole k from -1022 to 1023, by writing k into a float's exponent."""
    biased = np.float64(k + (_ROUNDER + _EXPONENT_BIAS)).view(np.int64)
    return np.int64(biased << _MANTISSA_BITS).view(np.float64)


@inlined
def _reduced(x: float) -> tuple[float, float, float]:
    """Return q and two powers of two, for which ``exp(x) = (1 + q) * first * second``.

    This is Cody and Waite's reduction: x = k log 2 + r with |r| <= log(2) / 2, and q = expm1(r).
    2^k comes as two factors, because it may itself overflow or be subnormal.
    """
    x = _LEAST_ARGUMENT if x < _LEAST_ARGUMENT else x
    x = _GREATEST_ARGUMENT if x > _GREATEST_ARGUMENT else x
    k = (x * _LOG_2_INVERSE + _ROUNDER) - _ROUNDER
    half_k = (k / 2 + _ROUNDER) - _ROUNDER
    r = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    # Taylor's series, to 1e-17. Its three parts do not wait for each other (Estrin's scheme).
    low = 1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))
    middle = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880)))
    high = 1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600 + r * (1 / 6227020800)))
    fourth = (r * r) * (r * r)
    return (
        r + r * r * (low + fourth * (middle + fourth * high)),
        _power_of_two(half_k),
        _power_of_two(k - half_k),
    )


@inlined
def exp(x: float) -> float:
    q, first, second = _reduced(x)
    return (1 + q) * first * second


@inlined
def expm1(x: float) -> float:
    """Return exp(x) - 1, without cancellation near x = 0."""
    q, first, second = _reduced(x)
    # This is (1 + q) 2^k - 1, grouped so that nothing cancels or overflows on the way.
    return (q * first + (first - 1 / second)) * second


@inlined
def log1p(y: float) -> float:
    """Return log(1 + y), for -1 < y < 1e307. Outside that range the result means nothing.

    With 2^k the power of two that is nearest to 1 + y in ratio, it is k log 2 + 2 atanh(z), where
    z = (1 + y - 2^k) / (1 + y + 2^k) is at most 0.172 in size.
    """
    # The factor makes the exponent's bits round to the nearest power. AVX2 converts no int64.
    biased = np.float64((1 + y) * _ROOT_2).view(np.int64) >> _MANTISSA_BITS
    k = np.float64(np.int32(biased - _EXPONENT_BIAS))
    power = _power_of_two(k)
    twice_z = (y - (power - 1)) / ((y + (power + 1)) / 2)
    s = twice_z * twice_z / 4
    low = 1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9)))
    high = 1 / 11 + s * (1 / 13 + s * (1 / 15 + s * (1 / 17 + s * (1 / 19 + s * (1 / 21)))))
    tail = twice_z * s * (low + (s * s) * (s * s) * high)
    return k * _LOG_2_HIGH + (twice_z + (tail + k * _LOG_2_LOW))
