"""The parts of a table that is a folder, on a disk or in an object store. Names are within it."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from urllib.parse import unquote

from earmark._base.errors import InputError, some
from earmark._tables.fingerprints import files_under
from earmark._tables.request import Request


def parts_of(folder: Path, request: Request) -> tuple[list[PurePath], bool]:
    """As `data_files`, on a disk."""
    names = [file.relative_to(folder) for file in files_under(folder)]
    refuse_tables_with_deletions([*names, *map(PurePath, os.listdir(folder))], request)
    return data_files(names, lambda name: is_parquet(folder / name), request)


def refuse_tables_with_deletions(names: Sequence[PurePath], request: Request) -> None:
    for name in names:
        is_iceberg = len(name.parts) == 2 and name.match("metadata/*.metadata.json")
        if is_iceberg or name.parts[0] == ".hoodie":
            raise InputError(
                f"{request.name} is an Iceberg or Hudi table, whose files include deleted rows; "
                "read it with its own library, and pass the frame"
            )


def data_files(
    names: Sequence[PurePath], holds_parquet: Callable[[PurePath], bool], request: Request
) -> tuple[list[PurePath], bool]:
    """In natural order, so that part 10 follows part 9; and whether they are Parquet."""
    files = sorted(filter(_is_data, names), key=_natural)
    if not files:
        raise InputError(f"{request.name}: the folder holds no Parquet files, nor any others")
    parquet = [
        file for file in files if file.suffix.lower() in (".parquet", ".pq") or holds_parquet(file)
    ]
    if parquet and (others := sorted(set(files) - set(parquet))):
        skipped = some(file.name for file in others)
        request.warnings.append(
            f"{request.name}: skipped {skipped}, not being Parquet like the rest"
        )
    return parquet or files, bool(parquet)


def _is_data(file: PurePath) -> bool:
    return not any(name.startswith((".", "_")) and "=" not in name for name in file.parts)


def _natural(file: PurePath) -> list[int | str]:
    pieces = re.split(r"(\d+)", file.as_posix())
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def is_parquet(file: Path) -> bool:
    if file.exists() and not file.is_file():  # a pipe can be read once only
        return False
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def keys_of(file: PurePath) -> dict[str, str | None]:
    """From `key=value` folders, as text."""
    pairs = (name.split("=", 1) for name in file.parts[:-1] if "=" in name)
    return {
        key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }
