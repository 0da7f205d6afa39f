"""Find and read R's data files, without R."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def find_file(name: str, path: str | os.PathLike[str] | None = None) -> Path | None:
    """Where the file should be: at the path, in that folder, or else in BJQ_DATA's folder."""
    given = os.environ.get("BJQ_DATA") if path is None else path
    if not given:
        return None
    place = Path(given).expanduser()
    return place / name if place.is_dir() else place


def read_objects(file: Path) -> dict[str, Any]:
    """The objects of an .rda file by name, or the one of an .rds file."""
    import rdata

    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": _frame, "AsIs": _as_is}
    if file.suffix.lower() == ".rds":
        return {file.stem: rdata.read_rds(file, constructor_dict=constructors)}
    return rdata.read_rda(file, constructor_dict=constructors)


def read_rda(file: Path, name: str, package: str) -> Any:
    """Read the object that an R package keeps in the file ``name.rda``."""
    try:
        return read_objects(file)[name]
    except OSError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise ValueError(
            f"{file} is not the file {name}.rda of the R package {package}."
        ) from error


def _frame(columns: Any, attributes: Any) -> pd.DataFrame:
    """Build the frame, where rdata's own converter fails on matrices."""
    flat: dict[str, Any] = {}
    for name, values in columns.items():
        parts = [values] if np.ndim(values) < 2 else list(np.ma.asarray(values).T)
        flat |= {
            f"{name}.{j + 1}" if parts[1:] else str(name): part for j, part in enumerate(parts)
        }
    return pd.DataFrame(flat)


def _as_is(values: Any, attributes: Any) -> Any:
    return values
