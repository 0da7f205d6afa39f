"""Array types, and the way that kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


class _SelfMendingCache(FunctionCache):
    """Compiles again where a full disk or a power cut has damaged a cached file."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self.flush()
            return None


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile a hot loop on first use, and keep the machine code on disk."""
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    # numba turns to the user's cache folder where the package's own is read-only, and gives up
    # where both are.
    with suppress(RuntimeError):
        compiled._cache = _SelfMendingCache(function)
    return cast(_Function, compiled)


def kernel_with_free_sums(function: _Function) -> _Function:
    """A kernel that may add up in any order, as BLAS does, so that its sums run on vectors."""
    return kernel(function, fastmath={"reassoc"})
