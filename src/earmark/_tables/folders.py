"""The parts of a table that is a folder."""

import re
from pathlib import Path
from urllib.parse import unquote

from earmark._base.errors import InputError, some
from earmark._tables.fingerprints import files_under
from earmark._tables.request import Request


def parts_of(folder: Path, request: Request) -> tuple[list[Path], bool]:
    """In natural order, so that part 10 follows part 9; and whether they are Parquet."""
    if (folder / ".hoodie").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{request.name} is an Iceberg or Hudi table, whose files include deleted rows; "
            "read it with its own library, and pass the frame"
        )

    def natural(file: Path) -> list[int | str]:
        pieces = re.split(r"(\d+)", file.relative_to(folder).as_posix())
        return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]

    def is_data(file: Path) -> bool:
        names = file.relative_to(folder).parts
        return not any(name.startswith((".", "_")) and "=" not in name for name in names)

    files = sorted(filter(is_data, files_under(folder)), key=natural)
    if not files:
        raise InputError(f"{request.name}: the folder holds no Parquet files, nor any others")
    parquet = [
        file for file in files if file.suffix.lower() in (".parquet", ".pq") or is_parquet(file)
    ]
    if parquet and (others := sorted(set(files) - set(parquet))):
        names = some(file.name for file in others)
        request.warnings.append(f"{request.name}: skipped {names}, not being Parquet like the rest")
    return parquet or files, bool(parquet)


def is_parquet(file: Path) -> bool:
    if file.exists() and not file.is_file():  # a pipe can be read once only
        return False
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1"


def keys_of(file: Path, folder: Path) -> dict[str, str | None]:
    """From `key=value` folders, as text."""
    pairs = (name.split("=", 1) for name in file.relative_to(folder).parts[:-1] if "=" in name)
    return {
        key: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }
