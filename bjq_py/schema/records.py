"""Tagged records: the only objects that a saved regime can build."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bjq_py.checks.phrases import setting
from bjq_py.schema.kinds import NUMBER, Json, Kind, SchemaError, Scope

_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Field:
    """A key of a record. An ``optional`` one is left out where the attribute is absent or None."""

    kind: Kind
    attribute: str = ""
    optional: bool = False
    written: bool = True


@dataclass(frozen=True)
class Record:
    """What is kept of one class. An estimator's record also has its ``settings``."""

    tag: str
    role: str
    cls: Any
    fields: dict[str, Field]
    check: Callable[[Any, dict[str, int]], str | None] | None = None

    @property
    def is_estimator(self) -> bool:
        """Whether the class is built from its settings, and then given its fitted attributes."""
        return hasattr(self.cls, "get_params")

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write the tag and every field."""
        data = {"type": self.tag}
        if self.is_estimator:
            data["settings"] = _write_settings(value, arrays)
        for key, field in self.fields.items():
            name = field.attribute or key
            if field.written and (not field.optional or getattr(value, name, None) is not None):
                data[key] = field.kind.write(getattr(value, name), arrays)
        return data

    def read(self, data: dict[str, Json], outer: Scope) -> Any:
        """Check every field, build the object, and check that the fields agree."""
        scope = Scope(outer.arrays, outer.path, dict(outer.sizes))
        known = {"type", *self.fields}
        if self.is_estimator:
            known.add("settings")
        scope.require(data.keys() <= known, f"has the unknown key {sorted(data.keys() - known)}")
        for key, field in self.fields.items():
            scope.require(key in data or field.optional, f"lacks {key}")
            if key in data:
                scope.fields[key] = field.kind.read(data[key], scope.at(f".{key}"))
        attributes = {self.fields[key].attribute or key: v for key, v in scope.fields.items()}
        if self.is_estimator:
            value = self.cls(**_read_settings(data.get("settings"), scope))
            vars(value).update(attributes)
        else:
            value = self.cls(**attributes)
        problem = self.check(value, scope.sizes) if self.check else None
        scope.require(not problem, problem or "")
        return value


RECORDS: dict[str, Record] = {}


def saved(
    tag: str,
    role: str = "",
    /,
    check: Callable[[Any, dict[str, int]], str | None] | None = None,
    **fields: Kind | Field,
) -> Callable[[_Class], _Class]:
    """Declare what is saved of a class. Records of one ``role`` can stand in for each other.

    The tag and the keys are the file format. If an attribute is renamed, a ``Field`` ties the old
    key to it. ``check`` takes the object and the named sizes, and says what is wrong, if anything.
    """

    def declare(cls: _Class) -> _Class:
        declared = {k: v if isinstance(v, Field) else Field(v) for k, v in fields.items()}
        RECORDS[tag] = Record(tag, role or tag, cls, declared, check)
        return cls

    return declare


def record_of(value: Any) -> Record:
    """The record that declares a value's class, or an error that says what to use instead."""
    for record in RECORDS.values():
        if record.cls is type(value):
            return record
    name = type(getattr(value, "estimator", value)).__name__
    example = setting("propensity", "logistic")
    remedy: str = "Use only bjq_py's own models, such as " + example + ", or pickle it."
    if not any(hasattr(value, each) for each in ("fit", "predict", "decide", "reward")):
        remedy = "Use text or numbers for labels, and a whole number for random_state."
    raise ValueError(f"The regime holds a {name}, which a saved regime cannot. " + remedy)


@dataclass(frozen=True)
class One(Kind):
    """Any record of one role."""

    role: str

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write the value's own record."""
        return record_of(value).write(value, arrays)

    def read(self, data: Json, scope: Scope) -> Any:
        """Read the record that the tag names."""
        record = _tagged(data.get("type") if isinstance(data, dict) else data, scope)
        scope.require(record.role == self.role, f"must be a {self.role}, not a {record.tag}")
        return record.read(data, scope)

    def __str__(self) -> str:
        return f"*{self.role}*"


class Plain(Kind):
    """A label or a setting, as the user gave it."""

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write JSON's own types as they are, and tag the others."""
        value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return NUMBER.write(value, arrays)
        if isinstance(value, list | range | np.ndarray):
            return [self.write(item, arrays) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.write(list(value), arrays)}
        if isinstance(value, dict):
            return {"dict": self.write(list(map(list, value.items())), arrays)}
        if isinstance(value, pd.Interval):
            return {"interval": self.write([value.left, value.right, value.closed], arrays)}
        record = record_of(value)
        if record.is_estimator:
            return {"unfitted": record.tag, "settings": _write_settings(value, arrays)}
        return record.write(value, arrays)

    def read(self, data: Json, scope: Scope) -> Any:
        """Read a label or a setting, and rebuild the types that were tagged."""
        if isinstance(data, list):
            return [self.read(item, scope) for item in data]
        if not isinstance(data, dict):
            return data
        if "type" in data:
            return One("objective").read(data, scope)
        if "unfitted" in data:
            record = _tagged(data["unfitted"], scope)
            scope.require(record.role == "model", "must be an outcome model")
            return record.cls(**_read_settings(data.get("settings"), scope))
        scope.require(len(data) == 1 and data.keys() <= _BUILDERS.keys(), "is not a plain value")
        ((tag, content),) = data.items()
        return _BUILDERS[tag](self.read(content, scope))

    def __str__(self) -> str:
        return "plain"


PLAIN = Plain()
_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "interval": lambda parts: pd.Interval(*parts),
}


class Table(Kind):
    """A small DataFrame, for people to read."""

    def write(self, value: Any, arrays: list[np.ndarray]) -> Json:
        """Write the table's columns by name, and then its index."""
        columns = {name: column.tolist() for name, column in value.items()}
        return PLAIN.write([columns, value.index.tolist()], arrays)

    def read(self, data: Json, scope: Scope) -> pd.DataFrame:
        """Rebuild the table from its columns and its index."""
        scope.require(isinstance(data, list) and len(data) == 2, "must be a table")
        columns, index = PLAIN.read(data, scope)
        return pd.DataFrame(columns, pd.Index(index, tupleize_cols=False))

    def __str__(self) -> str:
        return "table"


TABLE = Table()


def _tagged(tag: Json, scope: Scope) -> Record:
    if not (isinstance(tag, str) and tag in RECORDS):
        raise SchemaError(f"{scope.path} has the unknown type {tag!r}")
    return RECORDS[tag]


def _write_settings(estimator: Any, arrays: list[np.ndarray]) -> Json:
    return {name: PLAIN.write(v, arrays) for name, v in estimator.get_params(deep=False).items()}


def _read_settings(data: Json, scope: Scope) -> dict[str, Any]:
    scope.require(isinstance(data, dict), "lacks settings")
    return {name: PLAIN.read(v, scope.at(f".settings.{name}")) for name, v in data.items()}
