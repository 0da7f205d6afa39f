"""A folder of results, in which a run replaces only what an earlier run wrote."""

import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bjq_py.checks.messages import counted
from bjq_py.io.atomic import is_same_file, replace_together, try_writing

# The rest of a record is as sha256sum writes it, so that `sha256sum -c` can check the folder.
_RECORD_HEADING = "# bjq_py wrote these files, and replaces them only while they are unchanged."


@dataclass(frozen=True)
class ResultsFolder:
    """Where one kind of run writes, and the record of what it wrote there.

    Attributes
    ----------
    path : Path
    kind : str
        Such as "report". Each kind has its own record, and leaves the others' files alone.
    names : str
        A regular expression for every file that such a run may write, as in ``tables/values.csv``.
    recognise : function
        Given the folder and the names of files that no record lists, it gives those whose contents
        show that they are ours. Releases up to 0.2.0 kept no record.
    subfolders : list of str
    inputs : list of Path
        The files that the run reads, which it never replaces.
    """

    path: Path
    kind: str
    names: str
    recognise: Callable[[Path, Collection[str]], Collection[str]]
    subfolders: Sequence[str] = ()
    inputs: Sequence[Path] = ()

    def check(self, named: Path | None = None) -> list[str]:
        """Refuse a folder that the run could not write in, and list the earlier run's files.

        A file that the user ``named`` outright may be replaced, whoever wrote it.
        """
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"The output must name a folder, and {self.path} is a file.")
        for subfolder in ("", *self.subfolders):
            try_writing(self.path / subfolder)
        return self._earlier_results(named)

    def write(self, files: Mapping[str, bytes], named: Path | None = None) -> None:
        """Replace the earlier run's files by these, all at once.

        The first is the main one. It is the first to go and the last to appear, so that it never
        stands beside another run's files. ``named`` is that file, if the user named it outright.
        """
        targets = {self.path / name: content for name, content in files.items()}
        main = next(iter(targets))
        main_content = targets.pop(main)
        # A link that the user named is written through.
        main = main if named is None else main.resolve()
        record = self._record_path
        ordered = {record: self._record_of(files), **targets, main: main_content}

        with contextlib.ExitStack() as stack:

            def earlier() -> list[Path]:
                # The user may have edited a file during the run, or started another run.
                stack.enter_context(_locked(self.path))
                others = [self.path / name for name in self._earlier_results(named)]
                in_order = dict.fromkeys([main, *others, record])
                return [path for path in in_order if path.exists()]

            replace_together(ordered, earlier)

    @property
    def _record_path(self) -> Path:
        return self.path / f".bjq-{self.kind}.sha256"

    def _record_of(self, files: Mapping[str, bytes]) -> bytes:
        checksums = {
            name: hashlib.sha256(content).hexdigest()
            for name, content in files.items()
            if re.fullmatch(self.names, name)
        }
        # A file that another way of calling may write, such as a report's regime, stays listed.
        for name, checksum in self._read_record().items():
            if not re.fullmatch(self.names, name) and (self.path / name).exists():
                checksums[name] = checksum
        lines = [f"{checksum}  {name}" for name, checksum in sorted(checksums.items())]
        return "\n".join([_RECORD_HEADING, *lines, ""]).encode()

    def _read_record(self) -> dict[str, str]:
        """Each recorded file's checksum."""
        record = self._record_path
        if not os.path.lexists(record):
            return {}
        lines = record.read_text("utf-8", "replace").splitlines() if _is_plain_file(record) else []
        if lines[:1] != [_RECORD_HEADING]:
            raise ValueError(
                f"{record} is not bjq_py's record of its results. Move it, or choose another "
                "folder."
            )
        entries = (line.partition("  ") for line in lines[1:])
        return {name: checksum for checksum, _, name in entries}

    def _present(self) -> list[str]:
        """The names in the folder that a run might replace or remove."""
        found = []
        for subfolder in ("", *self.subfolders):
            if not (self.path / subfolder).is_dir():
                continue
            for entry in (self.path / subfolder).iterdir():
                name = Path(subfolder, entry.name).as_posix()
                # On Windows and macOS, Values.csv is the file that values.csv would replace.
                in_lower_case = self.path / name.lower()
                if not re.fullmatch(self.names, name) and is_same_file(entry, in_lower_case):
                    name = name.lower()
                if re.fullmatch(self.names, name):
                    found.append(name)
        return sorted(set(found))

    def _earlier_results(self, named: Path | None) -> list[str]:
        """List the files that an earlier run wrote, and refuse if any other is in the way."""
        present = [name for name in self._present() if self.path / name != named]
        for name in present:
            path = self.path / name
            if any(is_same_file(path, each) for each in self.inputs):
                raise ValueError(
                    f"Writing in {self.path} would replace {path}, which is an input of this run. "
                    "Choose another folder."
                )
            if path.is_dir():
                raise ValueError(f"Cannot write {path}, which is a folder.")
        recorded = self._read_record()
        # We write no links, so one is the user's, wherever it leads.
        plain = [name for name in present if _is_plain_file(self.path / name)]
        ours = {name for name in plain if checksum_of(self.path / name) == recorded.get(name)}
        if unrecorded := [name for name in plain if name not in recorded]:
            ours.update(self.recognise(self.path, unrecorded))
        if theirs := [name for name in present if name not in ours]:
            raise ValueError(self._clash(theirs, recorded))
        return present

    def _clash(self, names: Sequence[str], recorded: Collection[str]) -> str:
        first, *others = (str(self.path / name) for name in names)
        if names[0] in recorded:
            reason = "has been changed since bjq_py wrote it"
        else:
            reason = "has the name of a result, but nothing shows that an earlier run wrote it"
        message = f"{first} {reason}, so it will not be replaced."
        if others:
            message += f" Nor will {counted(len(others), 'more file')}: {', '.join(others)}."
        return f"{message} Move {'them' if others else 'it'}, or choose another folder."


def checksum_of(path: Path) -> str:
    """The SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def written_together(paths: Collection[Path], seconds: float) -> set[Path]:
    """The oldest of these files, up to the first pause of so many seconds between two of them.

    One run writes its files in a burst. A file that was saved after a pause was edited.
    """
    modified = {path: path.stat().st_mtime for path in paths}
    burst: list[Path] = []
    for path in sorted(paths, key=modified.__getitem__):
        if burst and modified[path] - modified[burst[-1]] > seconds:
            break
        burst.append(path)
    return set(burst)


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make two runs into one folder take turns, where the system can lock a folder."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # Some network file systems have no locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)
