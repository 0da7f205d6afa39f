"""Recover the decimals that were typed, from numbers that were stored with few bits.

Single precision holds 1.2 as 1.2000000477. Left so, it fails "creatinine <= 1.2".
"""

from typing import Any

import numpy as np

from bjq_py.arrays import Floats

# The significand of IEEE single precision.
SINGLE_BITS = 24
# Powers of ten up to this one are exact, so dividing by them gives the nearest double.
_MOST_PLACES = 22


def typed_decimals(values: Floats, bits: int) -> Floats:
    """Replace each value by the short decimal that ``bits`` of precision cannot tell from it.

    A whole number stays as it is, and so does a value with no such decimal.
    """
    recovered = np.array(values, dtype=float, order="C")
    flat = recovered.reshape(-1)
    left = np.flatnonzero(np.isfinite(flat) & (flat != np.round(flat)))
    most_digits = int(bits * np.log10(2))
    # At the most digits two decimals may fit one value, so the shorter goes first.
    for digits in (most_digits - 1, most_digits):
        stored = flat[left]
        places = digits - 1 - np.floor(np.log10(abs(stored)))
        scale = 10.0 ** np.clip(places, 0, _MOST_PLACES)
        decimal = np.round(stored * scale) / scale
        fits = abs(decimal - stored) <= abs(stored) * 2.0**-bits
        flat[left[fits]] = decimal[fits]
        left = left[~fits]
    return recovered


def short_float_bits(dtype: Any) -> int | None:
    """The precision of a type of floats that is shorter than a double, or else None."""
    dtype = getattr(dtype, "numpy_dtype", dtype)
    is_short = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    return np.finfo(dtype).nmant + 1 if is_short else None


def was_single_precision(values: Floats) -> bool:
    """Whether doubles are single-precision numbers, to the 15 digits that programs export."""
    with np.errstate(over="ignore"):
        return np.allclose(values.astype(np.float32), values, rtol=1e-14, atol=0, equal_nan=True)
