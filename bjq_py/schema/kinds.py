"""The kinds of value in a saved regime. Each writes itself as JSON, and checks what it reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

Json = Any
Sizes = dict[str, int]


class SchemaError(ValueError):
    """A part of a file is not what the schema declares."""


@dataclass(frozen=True)
class Scope:
    """Where reading has got to: the named ``sizes`` so far, and the record's earlier ``fields``."""

    arrays: list[np.ndarray]
    path: str
    sizes: Sizes = field(default_factory=dict)
    fields: dict[str, Any] = field(default_factory=dict)

    def at(self, step: str) -> "Scope":
        """A copy of this scope, one step further along the path."""
        return replace(self, path=self.path + step)

    def require(self, holds: Any, problem: str) -> None:
        """Refuse the file unless something holds."""
        if not holds:
            raise SchemaError(f"{self.path} {problem}")

    def match(self, size: str | int | None, found: int) -> None:
        """Require a size. A named one is set by its first use, and None allows any."""
        if size is None:
            return
        wanted = size if isinstance(size, int) else self.sizes.setdefault(size, found)
        name = "" if isinstance(size, int) else f" ({size})"
        self.require(found == wanted, f"has {found} entries where {wanted}{name} are needed")


class Kind(ABC):
    """One kind of value. It prints as the docs describe it."""

    @abstractmethod
    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Turn a value into JSON, and add its arrays to the list."""

    @abstractmethod
    def read(self, data: Json, scope: Scope) -> Any:
        """Check JSON, and turn it back into the value."""


@dataclass(frozen=True)
class Scalar(Kind):
    """Text, a flag or a whole number."""

    words: str
    python_type: type

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write the value as Python's own type."""
        return self.python_type(value)

    def read(self, data: Json, scope: Scope) -> Any:
        """Read a value, which must have exactly this type."""
        scope.require(type(data) is self.python_type, f"must be {self.words}")
        return data

    def __str__(self) -> str:
        return self.words


class Number(Kind):
    """A number. JSON has no infinity, which is therefore ``{"float": "inf"}``."""

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write a finite number as it is, and any other under a tag."""
        return float(value) if np.isfinite(value) else {"float": str(float(value))}

    def read(self, data: Json, scope: Scope) -> float:
        """Require a number, and not NaN."""
        if data in ({"float": "inf"}, {"float": "-inf"}):
            return float(data["float"])
        scope.require(type(data) in (int, float) and np.isfinite(data), "must be a number")
        return float(data)

    def __str__(self) -> str:
        return "number"


TEXT = Scalar("text", str)
FLAG = Scalar("flag", bool)
INTEGER = Scalar("integer", int)
NUMBER = Number()


@dataclass(frozen=True)
class Array(Kind):
    """An array of a named or fixed size on each axis, kept beside the document."""

    dtype: type
    shape: tuple[str | int | None, ...]
    allows: Literal["finite", "infinity", "nan"] = "finite"

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Add the array to the list, and write its position there."""
        arrays.append(np.ascontiguousarray(value, dtype=self.dtype))
        return {"array": len(arrays) - 1}

    def read(self, data: Json, scope: Scope) -> np.ndarray:
        """Fetch the array that the JSON names, and check its type, shape and values."""
        number = data.get("array") if isinstance(data, dict) else None
        scope.require(number in range(len(scope.arrays)), "must name one of the arrays")
        array = scope.arrays[data["array"]]
        fits = array.dtype.kind == np.dtype(self.dtype).kind and array.ndim == len(self.shape)
        scope.require(fits, f"must be {self}")
        for size, found in zip(self.shape, array.shape, strict=True):
            scope.match(size, found)
        if self.allows != "nan":
            sound = np.isfinite(array) if self.allows == "finite" else ~np.isnan(array)
            scope.require(sound.all(), "holds a number that is not finite")
        return np.ascontiguousarray(array, dtype=self.dtype)

    def __str__(self) -> str:
        words = {"f": "numbers", "i": "integers", "b": "flags"}[np.dtype(self.dtype).kind]
        return f"{words}[{', '.join(str(size or 'any') for size in self.shape)}]"


def numbers(
    *shape: str | int | None, allows: Literal["finite", "infinity", "nan"] = "finite"
) -> Array:
    """An array of floats."""
    return Array(np.float64, shape, allows)


def integers(*shape: str | int) -> Array:
    """An array of whole numbers."""
    return Array(np.int64, shape)


def flags(*shape: str | int) -> Array:
    """An array of booleans."""
    return Array(np.bool_, shape)


@dataclass(frozen=True)
class ListOf(Kind):
    """Values of one kind, of a named number if ``size`` is given, and perhaps all ``distinct``."""

    kind: Kind
    size: str | None = None
    container: type = list
    distinct: bool = False

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write the values as a list."""
        return [self.kind.write(item, arrays) for item in value]

    def read(self, data: Json, scope: Scope) -> Any:
        """Read a list, and check its length and every value."""
        scope.require(isinstance(data, list), "must be a list")
        if self.size is not None:
            scope.match(self.size, len(data))
        values = [self.kind.read(v, scope.at(f"[{i}]")) for i, v in enumerate(data)]
        if self.distinct:
            scope.require(len(set(values)) == len(values), "must not have a value twice")
        return self.container(values)

    def __str__(self) -> str:
        size = f"[{self.size}]" if self.size else ""
        return f"list{size} of {self.kind}"


@dataclass(frozen=True)
class OrNone(Kind):
    """A value of some kind, or null."""

    kind: Kind

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write the value, or null for None."""
        return None if value is None else self.kind.write(value, arrays)

    def read(self, data: Json, scope: Scope) -> Any:
        """Read the value, or None for null."""
        return None if data is None else self.kind.read(data, scope)

    def __str__(self) -> str:
        return f"{self.kind} or null"


@dataclass(frozen=True)
class Sized(Kind):
    """A value whose named sizes follow from the record's earlier fields and its sizes so far."""

    kind: Kind
    sizes: Callable[[dict[str, Any], Sizes], Sizes]

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write the value as its kind does."""
        return self.kind.write(value, arrays)

    def read(self, data: Json, scope: Scope) -> Any:
        """Work out the named sizes, and read the value against them."""
        sizes = scope.sizes | self.sizes(scope.fields, scope.sizes)
        return self.kind.read(data, replace(scope, sizes=sizes))

    def __str__(self) -> str:
        return str(self.kind)
