"""Array types, and the way that kernels are compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile a hot loop on first use, and keep the machine code on disk."""
    compiler = partial(numba.njit, function, nogil=True, error_model="numpy", **options)
    try:
        # numba turns to the user's cache folder where the package's own is read-only.
        return cast(_Function, compiler(cache=True))
    except RuntimeError:  # Neither can be written to.
        return cast(_Function, compiler())


def kernel_with_free_sums(function: _Function) -> _Function:
    """A kernel that may add up in any order, as BLAS does, so that its sums run on vectors."""
    return kernel(function, fastmath={"reassoc"})
