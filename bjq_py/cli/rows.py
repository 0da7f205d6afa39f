"""The rows to analyse: read, joined, chosen and counted."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from bjq_py.checks.columns import is_missing
from bjq_py.checks.messages import counted, rows
from bjq_py.checks.phrases import show
from bjq_py.checks.warning import located, warn
from bjq_py.cli.plan import FILE_OPTIONS, Plan
from bjq_py.io.conditions import Condition, parse_condition, parse_missing
from bjq_py.io.joining import join_patients, match_patients
from bjq_py.io.raw_columns import RawColumn, as_frame
from bjq_py.io.tables import read_columns


@dataclass(frozen=True)
class _File:
    """In its ``table``, a column that is not clear is still text.

    ``places`` has this file's position for each row of the main one.
    """

    name: str
    columns: dict[Hashable, RawColumn]
    table: pd.DataFrame
    places: pd.Series
    further_headings: Mapping[int, str]

    @classmethod
    def read(
        cls,
        path: str,
        columns: Sequence[Hashable],
        optional: Sequence[Hashable],
        reading: dict[str, Any],
    ) -> "_File":
        raw, index, headings = read_columns(
            path, columns, optional, finish=lambda each: each, keep_headings=True, **reading
        )
        table = as_frame({name: each.typed(leniently=True) for name, each in raw.items()}, index)
        unsettled = {
            n: each for n, each in raw.items() if each.is_guessed and table[n].dtype == object
        }
        return cls(Path(path).name, unsettled, table, pd.Series(range(len(index)), index), headings)


@dataclass
class Rows:
    """The rows that are kept of ``n_read``, each reason for the others, and any other changes."""

    table: pd.DataFrame
    n_read: int
    _files: list[_File]
    left_out: list[tuple[str, int]] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)

    @classmethod
    def read(
        cls,
        path: str,
        plan: Plan,
        columns: Sequence[Hashable],
        optional: Sequence[Hashable],
        **types: Any,
    ) -> "Rows":
        """``types`` has the ``labels`` and ``numbers`` of ``read_table``."""
        conditions = [*map(parse_condition, plan["where"])]
        gaps = [*map(parse_missing, plan["missing"])]
        for name, _ in gaps:
            if name not in columns:
                raise ValueError(f"--missing names {show(name)}, which the analysis does not use.")
        used = {*columns}
        columns = [
            *columns,
            *(n for each in [*conditions, *(c for _, c in gaps)] for n in each.columns),
        ]
        reading = types | {key: plan[key] for key in FILE_OPTIONS if key in plan}
        if "join" in plan:
            found, n_patients = cls._joined(path, plan, columns, optional, reading)
        else:
            file = _File.read(path, columns, optional, reading)
            found = cls(file.table, len(file.table), [file])
        # A value that an earlier condition ruled out is still no slip of typing.
        holds = [found._where(each, plan.get("date_format")) for each in conditions]
        unknown = [found._where(each, plan.get("date_format")) for _, each in gaps]
        for text, own in zip(plan["where"], holds, strict=True):
            found._keep(own[found.table.index], text)
        for text, (name, _), own in zip(plan["missing"], gaps, unknown, strict=True):
            found._blank(name, own[found.table.index].fillna(False), text)
        found._settle_types(used)
        if "join" in plan and (unused := n_patients - found.table[plan["id"]].nunique()):
            found.changes.append(
                f"{Path(plan['join']).name} has {counted(n_patients, 'patient')}, of whom {unused} "
                "had no row among those that were kept."
            )
        return found

    @classmethod
    def _joined(
        cls,
        path: str,
        plan: Plan,
        columns: list[Hashable],
        optional: Sequence[Hashable],
        reading: dict[str, Any],
    ) -> tuple["Rows", int]:
        id, name = plan["id"], Path(plan["join"]).name
        main = _File.read(path, [id], [*columns, *optional], reading)
        table = main.table
        lacking = [each for each in columns if each not in table]
        own = {key: value for key, value in reading.items() if key not in FILE_OPTIONS}
        if Path(path).suffix.lower() == Path(name).suffix.lower():
            own = {key: value for key, value in reading.items() if key != "sheet"}
        shared = [each for each in columns if each in table and each != id]
        other = _File.read(
            plan["join"], [id, *lacking], shared, own | {"sheet": plan.get("join_sheet")}
        )
        patients = other.table
        with located(name):
            places = match_patients(table[id], patients[id])
        joined = join_patients(table[places >= 0], patients.iloc[places[places >= 0]], id)
        found = cls(
            joined, len(table), [replace(other, places=pd.Series(places, table.index)), main]
        )
        if (places < 0).any():
            warn(
                f"{name} lacks the patient of {rows(table.index, places < 0)}, which is left out.",
                kind="unmatched rows",
                columns=[id],
                size=(places < 0).sum(),
            )
            found.left_out.append((f"the patient is not in {name}", int((places < 0).sum())))
        return found, len(patients)

    def without_values(self) -> "Rows":
        """Only what became of the rows, once a trial has its own copy of them."""
        return replace(self, table=pd.DataFrame(index=self.table.index), _files=[])

    def _where(self, condition: Condition, date_format: str | None) -> pd.Series:
        try:
            return condition.holds(self.table, date_format)
        except ValueError:
            # A row of headings among the numbers is then the likelier cause.
            for file in self._files:
                for problem in file.further_headings.values():
                    raise ValueError(f"{file.name}: {problem}") from None
            raise

    def _settle_types(self, used: set[Hashable]) -> None:
        """A word among numbers matters only in the rows that are left."""
        blanks = {name: self.table[name].isna().to_numpy() for name in used}
        for file in self._files:
            places = file.places[self.table.index].to_numpy()
            for row, problem in file.further_headings.items():
                if file.table.index.get_loc(row) in places:
                    raise ValueError(f"{file.name}: {problem}")
            for name in (name for name in file.columns if name in used):
                with located(file.name):
                    values = file.columns[name].take(places, blanks[name]).typed().values
                self.table = self.table.assign(**{str(name): values})

    def _keep(self, holds: pd.Series, text: str) -> None:
        unknown, kept = holds.isna().to_numpy(), holds.fillna(False).to_numpy(dtype=bool)
        if not kept.any():
            raise ValueError(f"No row is left after --where {show(text)}.")
        self.left_out.append((f"\u201c{text}\u201d is false", int((~kept & ~unknown).sum())))
        if unknown.any():
            reason = f"\u201c{text}\u201d is unknown, for a missing value"
            self.left_out.append((reason, int(unknown.sum())))
        self.table = self.table[kept]

    def _blank(self, name: str, holds: pd.Series, text: str) -> None:
        column = self.table[name]
        blanked = holds.to_numpy(dtype=bool) & ~is_missing(column)
        column = column.astype("boolean") if column.dtype == bool else column
        self.table = self.table.assign(**{name: column.mask(blanked)})
        self.changes.append(
            f"By \u201c{text}\u201d, {counted(blanked.sum(), 'value')} of {name} counted as "
            "missing."
        )
