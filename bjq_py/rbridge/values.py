"""Plain values between Python and R, through rpy2's low level and none of its converters."""

from typing import Any

import numpy as np


def to_r(interface: Any, value: Any) -> Any:
    """Convert None, bytes, a dict, or a scalar, vector or matrix of numbers, booleans or text."""
    if value is None:
        return interface.NULL
    if isinstance(value, bytes):
        return interface.ByteSexpVector.from_memoryview(memoryview(bytearray(value)))
    if isinstance(value, dict):
        items = interface.ListSexpVector([to_r(interface, item) for item in value.values()])
        if value:
            items.names = interface.StrSexpVector(list(value))
        return items
    array = np.asarray(value)
    flat = array.ravel(order="F")
    if array.dtype.kind == "b":
        vector = interface.BoolSexpVector(flat.tolist())
    elif array.dtype.kind in "iuf":
        vector = interface.FloatSexpVector.from_memoryview(flat.astype(float).data)
    elif array.dtype.kind == "U":
        vector = interface.StrSexpVector(flat.tolist())
    else:
        raise ValueError(f"{value!r} cannot be passed to R. Use numbers, booleans or text.")
    if array.ndim > 1:
        vector.do_slot_assign("dim", interface.IntSexpVector(array.shape))
    return vector


def from_r(interface: Any, value: Any) -> Any:
    """Convert NULL, lists and vectors. Attributes are dropped, and a missing number is NaN."""
    types = interface.RTYPES
    if value.typeof == types.NILSXP:
        return None
    if value.typeof == types.VECSXP:
        items = [from_r(interface, item) for item in value]
        names = value.names
        return items if names.typeof == types.NILSXP else dict(zip(names, items, strict=True))
    if value.typeof == types.STRSXP:
        return np.array([text if isinstance(text, str) else None for text in value], dtype=object)
    converted = interface.baseenv["as.double"](value)
    numbers = np.array(converted.memoryview()) if len(converted) else np.empty(0)
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    numbers[np.isnan(numbers)] = np.nan
    return numbers.astype(np.uint8).tobytes() if value.typeof == types.RAWSXP else numbers
