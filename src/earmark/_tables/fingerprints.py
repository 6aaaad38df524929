"""Whether a file or folder is still what it was."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from earmark._base.errors import InputError
from earmark._tables.source import TableFile

_DIGESTED = 4 * 2**30  # beyond this, reading it all again costs more than a copied file is worth


def files_under(path: Path) -> list[Path]:
    """The file itself, or all in the folder, also behind links."""
    if not path.is_dir():
        return [path]
    found, seen = [], set()
    for folder, subfolders, names in os.walk(path, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders.sort()
        found += [Path(folder, name) for name in names]
    return sorted(found)


def digest(path: Path) -> str:
    """Of the content, wherever it is copied."""
    whole = hashlib.sha256()
    for file in files_under(path):
        whole.update(file.relative_to(path).as_posix().encode())
        with file.open("rb") as stream:
            whole.update(hashlib.file_digest(stream, "sha256").digest())
    return whole.hexdigest()


def stamp(path: Path) -> list[Any]:
    """Quick to take, and changed by any write or replacement."""
    try:
        found = [(file, file.stat()) for file in files_under(path) if file.is_file()]
    except OSError:
        return []
    return [(str(file), s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for file, s in found]


def paths_of(sources: Iterable[Any]) -> list[Path]:
    given = (source.path if isinstance(source, TableFile) else source for source in sources)
    return [path for path in given if isinstance(path, Path)]


class Fingerprints:
    """Of some input files, taken before they are read."""

    def __init__(self, sources: Iterable[Any]) -> None:
        tables = paths_of(source for source in sources if isinstance(source, TableFile))
        self._stamps = {path: stamp(path) for path in tables}

    def changed(self) -> list[Path]:
        return [path for path, before in self._stamps.items() if stamp(path) != before]

    def to_store(self, sources: dict[str, Any]) -> dict[str, Any]:
        """Of those that are files, and still as they were read."""
        paths = {key: own.path for key, own in sources.items() if isinstance(own, TableFile)}
        found, changed = {key: fingerprint(path) for key, path in paths.items()}, self.changed()
        return {key: found[key] for key, path in paths.items() if path not in changed}

    @contextmanager
    def guard(self) -> Iterator[None]:
        """A change explains any failure in the block, and spoils any success."""
        try:
            yield
        except Exception:
            self._refuse_change()
            raise
        self._refuse_change()

    def _refuse_change(self) -> None:
        for path in self.changed():
            raise InputError(
                f"{path} changed while it was being read, so nothing was written; run again"
            ) from None


def fingerprint(path: Path) -> dict[str, Any] | None:
    """To be stored. None for what cannot be read twice, such as a pipe."""
    if not (stamps := stamp(path)):
        return None
    size, changed = sum(own[2] for own in stamps), max(own[3] for own in stamps)
    return {
        "bytes": size,
        "modified_ns": changed,
        "sha256": digest(path) if size <= _DIGESTED else None,
    }


def is_unchanged(noted: dict[str, Any], path: Path) -> bool:
    stamps = stamp(path)
    if not stamps or sum(own[2] for own in stamps) != noted["bytes"]:
        return False
    return bool(
        max(own[3] for own in stamps) == noted["modified_ns"] or digest(path) == noted["sha256"]
    )
