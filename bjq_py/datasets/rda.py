"""Find and read the data files of R packages, without R."""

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


def read_rda(file: Path, name: str, package: str) -> Any:
    """Read the object that an R package keeps in the file ``name.rda``."""
    import rdata

    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "data.frame": _frame, "AsIs": _as_is}
    try:
        return rdata.read_rda(file, constructor_dict=constructors)[name]
    except OSError:
        raise
    except Exception as error:  # The parser has no error type of its own.
        raise ValueError(
            f"{file} is not the file {name}.rda of the R package {package}."
        ) from error


def _frame(columns: Any, attributes: Any) -> pd.DataFrame:
    """Build the frame, where rdata's own converter fails on one-column matrices."""
    return pd.DataFrame(
        {str(name): np.ravel(v) if np.ndim(v) > 1 else v for name, v in columns.items()}
    )


def _as_is(values: Any, attributes: Any) -> Any:
    return values
