"""Object stores. A prefix is read as a folder is, by the same code."""

import re
from contextlib import suppress
from pathlib import PurePosixPath
from typing import Any

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.folders import data_files, keys_of, refuse_tables_with_deletions
from earmark._tables.parquet import File, open_parquet
from earmark._tables.request import Request
from earmark._tables.secrets import SECRET_NAME, possible_secrets, without_secrets
from earmark._tables.source import Remote
from earmark._tables.style import Style
from earmark._tables.table import Table
from earmark._tables.warehouses.access import expand, library, plain_errors

_FROM_THE_FIRST_PATTERN = re.compile(r"[^/]*[*?\[].*")


def read_remote(source: Remote, request: Request) -> Table:
    url = expand(source.url, request.name)
    options = {key: expand(value, request.name) for key, value in source.storage_options.items()}
    secrets = [value for key, value in options.items() if SECRET_NAME.search(key)]
    access: dict[str, Any] = {"storage_options": options or None}
    if secrets:  # or Polars would look for other credentials first
        access["credential_provider"] = None
    secrets += possible_secrets(url)
    with plain_errors(request.name, secrets):
        try:
            if source.delta or (files := _files(url, access, request)) is None:
                return _delta(url, access, source, request)
            return open_parquet(files, source.decimal, request).load()
        except InputError as error:
            message = without_secrets(str(error), secrets)
    raise InputError(message)


def _delta(url: str, access: dict[str, Any], source: Remote, request: Request) -> Table:
    library("deltalake", "delta")
    scan = pl.scan_delta(url, **access)
    header = scan.collect_schema().names()
    frame = scan.select(request.columns(header)).collect()
    return Table(frame, request.name, header, Style(source.decimal))


def _files(url: str, access: dict[str, Any], request: Request) -> list[File] | None:
    """None for a Delta table."""
    from polars.io._expand_paths import _expand_paths

    prefix = _FROM_THE_FIRST_PATTERN.sub("", url)
    is_one_file = prefix == url and not url.endswith("/") and _is_parquet(url, access)
    if is_one_file or url.startswith("http"):
        return [File(url, keys={}, access=access)]
    pattern = url if prefix != url else f"{url.rstrip('/')}/**/*"
    prefix = prefix.rstrip("/") + "/"
    listed = _expand_paths(pattern, **access).collect().to_series()
    names = [PurePosixPath(address.removeprefix(prefix)) for address in listed]
    if any(name.parts[0] == "_delta_log" for name in names):
        return None
    refuse_tables_with_deletions(names, request)
    parts, are_parquet = data_files(
        names, lambda name: _is_parquet(f"{prefix}{name}", access), request
    )
    if not are_parquet:
        raise InputError(f"{request.name}: an object store is read as Parquet, and this holds none")
    return [File(f"{prefix}{name}", keys_of(name), access) for name in parts]


def _is_parquet(url: str, access: dict[str, Any]) -> bool:
    with suppress(OSError, pl.exceptions.PolarsError):
        pl.read_parquet_metadata(url, **access)
        return True
    return False
