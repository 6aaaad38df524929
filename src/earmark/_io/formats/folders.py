"""Find the parts of a table that is a folder, on a disk or in an object store."""

import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import NamedTuple
from urllib.parse import unquote

from earmark._io.files.fingerprints import files_under
from earmark._io.formats import lakes
from earmark._io.tables.request import ReadRequest
from earmark._runtime.errors import InputError
from earmark._runtime.formatting import short_list

PARQUET_SIGNATURE = b"PAR1"

# People, Windows, Excel and Hadoop leave such files beside the data.
_NOT_A_TABLE = re.compile(
    r"(readme|notes?|licen[cs]e|manifest)(\.txt)?|.*\.(md|pdf|html|crc|sql|py|ya?ml|toml)"
    r"|thumbs\.db|desktop\.ini|~\$.*",
    re.IGNORECASE,
)


class FolderListing(NamedTuple):
    """A `FolderListing` has all the files under a folder, by their paths relative to it."""

    sizes: Mapping[PurePath, int]
    read: lakes.ReadFile
    holds_parquet: Callable[[PurePath], bool]


def parts_of(folder: Path, request: ReadRequest) -> tuple[list[PurePath], bool]:
    """Return the `data_files` of a folder on a disk."""
    listing = FolderListing(
        sizes={file.relative_to(folder): file.lstat().st_size for file in files_under(folder)},
        read=lambda name: (folder / name).read_bytes(),
        holds_parquet=lambda name: is_parquet(folder / name),
    )
    subfolders = [PurePath(name) for name in os.listdir(folder)]  # A log's folder may be empty.
    lakes.refuse_tables_among(subfolders, list(listing.sizes), request.name)
    files, are_parquet = data_files(listing, request)
    if are_parquet:
        refuse_inside_table(folder, request)
    return files, are_parquet


def refuse_inside_table(path: Path, request: ReadRequest) -> None:
    """Refuse a path on a disk that lies inside a Delta, Iceberg or Hudi table."""

    def names_in(folder: PurePath) -> list[str]:
        with suppress(OSError):
            # An empty log folder still marks a table, so it is given one nameless entry.
            return os.listdir(folder) or [""]
        return []

    if request.is_strict:
        lakes.refuse_inside_table(path.resolve(), names_in, request.name)


def data_files(
    listing: FolderListing,
    request: ReadRequest,
    is_wanted: Callable[[PurePath], bool] = lambda _: True,
) -> tuple[list[PurePath], bool]:
    """Return the parts, with part 10 after part 9, and whether they are Parquet."""
    files = sorted(filter(is_wanted, filter(_is_visible, listing.sizes)), key=_natural_sort_key)
    if not files:
        raise InputError(f"{request.name}: the folder holds no Parquet files, nor any others")
    if request.is_strict:
        lakes.refuse_tables_among(listing.sizes, files, request.name)
        files = lakes.committed_files(files, listing.sizes, listing.read, request.name)
    if skipped := [file for file in files if _NOT_A_TABLE.fullmatch(file.name)]:
        names = short_list(file.name for file in skipped)
        request.warnings.append(f"{request.name}: skipped {names}, which is no table")

    parquet: list[PurePath] = []
    others: list[PurePath] = []
    for file in (file for file in files if file not in skipped):
        if file.suffix.lower() in (".parquet", ".pq"):
            parquet.append(file)
        elif listing.sizes[file]:
            (parquet if listing.holds_parquet(file) else others).append(file)
    if parquet and others and request.is_strict:
        names = short_list(file.as_posix() for file in others)
        raise InputError(
            f"{request.name} holds {names} beside its Parquet parts; save that as Parquet too, or "
            "start its name with _ to leave it out"
        )
    return parquet or others, bool(parquet)


def _is_visible(file: PurePath) -> bool:
    """Tell whether a file counts as data. A name that starts with "." or "_" hides it.

    A partition's folder, such as "_day=3", hides nothing.
    """
    return not any(name.startswith((".", "_")) and "=" not in name for name in file.parts)


def _natural_sort_key(file: PurePath) -> list[int | str]:
    pieces = re.split(r"(\d+)", file.as_posix())
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def is_parquet(file: Path) -> bool:
    if file.exists() and not file.is_file():  # A pipe can be read once only.
        return False
    with file.open("rb") as stream:
        return stream.read(len(PARQUET_SIGNATURE)) == PARQUET_SIGNATURE


def partition_values(file: PurePath) -> dict[str, str | None]:
    """Return the columns that `key=value` folders give a part, as text."""
    entries = (name.split("=", 1) for name in file.parts[:-1] if "=" in name)
    return {
        key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in entries
    }
