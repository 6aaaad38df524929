"""Read Parquet files and Delta tables from an object store or a web address.

obstore finds the files and fetches their footers, and Polars reads their rows. A prefix is treated
as a folder on a disk is, by the same code.
"""

import io
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from pathlib import PurePath, PurePosixPath
from typing import IO, Any

import polars as pl

from earmark._io.addresses import (
    SECRET_NAME,
    expand_variables,
    import_extra,
    possible_secrets,
    redacted_errors,
    without_secrets,
)
from earmark._io.formats import lakes
from earmark._io.formats.folders import (
    PARQUET_SIGNATURE,
    FolderListing,
    data_files,
    partition_values,
)
from earmark._io.formats.parquet import ParquetFile, open_parquet
from earmark._io.tables.request import ReadRequest
from earmark._io.tables.source import RemoteTable
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._runtime.errors import InputError

_Store = Any  # one of obstore's stores
_Options = Mapping[str, str]  # the user's `storage_options`

_FROM_THE_FIRST_WILDCARD = re.compile(r"[^/]*[*?\[].*")
# obstore takes these options as `client_options`, and without the cloud's prefix such as "aws_".
_CLIENT_OPTIONS = (
    "allow_http",
    "allow_invalid_certificates",
    "default_content_type",
    "http1_",
    "http2_",
    "pool_",
    "proxy_",
    "timeout",
    "connect_timeout",
    "read_timeout",
    "user_agent",
)
_POLARS_OPTIONS = ("max_retries", "retry_", "file_cache_ttl", "profile")  # unknown to obstore
_OBSTORE_SCHEMES = {"gcs": "gs", "gc": "gs"}  # the schemes that obstore spells otherwise


def read_remote(source: RemoteTable, request: ReadRequest) -> Table:
    """Read the wanted columns into memory. No error shows a secret."""
    url = expand_variables(source.url, request.name)
    options = {
        key: expand_variables(value, request.name) for key, value in source.storage_options.items()
    }
    secrets = [value for key, value in options.items() if SECRET_NAME.search(key)]
    secrets += possible_secrets(url)
    with redacted_errors(request.name, secrets):
        try:
            return _read(url, options, source, request)
        except InputError as error:
            message = without_secrets(str(error), secrets)
    raise InputError(message)


def _read(url: str, options: _Options, source: RemoteTable, request: ReadRequest) -> Table:
    if source.delta:
        return _read_delta(url, options, source, request)
    root, key = _split_address(url)
    store = _open_store(root, options)
    if _is_one_file(root, store, key):
        if lakes.may_be_part(PurePosixPath(key)):
            _refuse_inside_table(store, PurePosixPath(key), request)
        files = [ParquetFile(url, {}, options, partial(_open_object, store, key))]
    elif (parts := _parts_under(store, key, request)) is None:
        return _read_delta(url, options, source, request)
    else:
        files = [
            ParquetFile(f"{root}/{path}", keys, options, partial(_open_object, store, str(path)))
            for path, keys in parts.items()
        ]
    return open_parquet(files, source.decimal, request).load()


def _read_delta(url: str, options: _Options, source: RemoteTable, request: ReadRequest) -> Table:
    import_extra("deltalake", "delta")
    scan = pl.scan_delta(url, storage_options=dict(options) or None)
    header = scan.collect_schema().names()
    frame = scan.select(request.columns(header)).collect()
    return Table(frame, request.name, header, TableStyle(source.decimal))


def _split_address(url: str) -> tuple[str, str]:
    """Split an address into that of its bucket and the key there. A web address is not split."""
    if _is_web(url):
        return url, ""
    scheme, _, path = url.partition("://")
    bucket, _, key = path.partition("/")
    return f"{scheme}://{bucket}", key


def _is_web(url: str) -> bool:
    return url.startswith("http")


def _is_one_file(root: str, store: _Store, key: str) -> bool:
    """Tell whether a key names a single object, as opposed to a prefix or a pattern."""
    from obstore.exceptions import GenericError, PermissionDeniedError

    if not key or key.endswith("/"):
        return _is_web(root)
    try:
        # A cloud's web console stores an empty object for each folder that it makes.
        return store.head(key)["size"] > 0
    # S3 may answer "access denied" for a key that is only missing.
    except (FileNotFoundError, PermissionDeniedError):
        return False
    except GenericError:  # Polars can find a bucket's region itself, and obstore cannot
        return not _FROM_THE_FIRST_WILDCARD.search(key)


def _open_object(store: _Store, key: str) -> IO[bytes]:
    from obstore import open_reader
    from obstore.exceptions import BaseError

    try:
        return io.BufferedReader(_RawObject(open_reader(store, key)))
    except BaseError as error:
        raise OSError(error) from None


class _RawObject(io.RawIOBase):
    """A `_RawObject` wraps obstore's reader as a Python file, which is what pyarrow needs."""

    def __init__(self, reader: Any) -> None:
        self._reader = reader

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._reader.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        data = self._reader.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _parts_under(
    store: _Store, key: str, request: ReadRequest
) -> dict[PurePath, dict[str, str | None]] | None:
    """Find the Parquet files of a prefix or a pattern, each with its partition's columns.

    Return None if the prefix is a Delta table.
    """
    prefix = PurePosixPath(_FROM_THE_FIRST_WILDCARD.sub("", key))
    pattern = PurePosixPath(key).relative_to(prefix).parts
    listing = _listing(store, prefix)
    if not pattern and any(name.parts[0] == lakes.DELTA_LOG for name in listing.sizes):
        return None
    parts, are_parquet = data_files(
        listing, request, is_wanted=lambda name: _matches(name.parts, pattern or ("**",))
    )
    if not are_parquet:
        raise InputError(f"{request.name}: an object store is read as Parquet, and this holds none")
    _refuse_inside_table(store, prefix, request)
    return {prefix / name: partition_values(name) for name in parts}


def _listing(store: _Store, prefix: PurePosixPath) -> FolderListing:
    objects = store.list(str(prefix) if prefix.parts else None).collect()
    sizes = {PurePosixPath(each["path"]).relative_to(prefix): each["size"] for each in objects}
    folders = {PurePosixPath(), *(folder for name in sizes for folder in name.parents)}

    def holds_parquet(name: PurePath) -> bool:
        first_bytes = store.get_range(str(prefix / name), start=0, length=len(PARQUET_SIGNATURE))
        return bytes(first_bytes) == PARQUET_SIGNATURE

    return FolderListing(
        # A cloud's web console stores an empty object for each folder that it makes.
        sizes={name: size for name, size in sizes.items() if name not in folders},
        read=lambda name: bytes(store.get(str(prefix / name)).bytes()),
        holds_parquet=holds_parquet,
    )


def _refuse_inside_table(store: _Store, path: PurePosixPath, request: ReadRequest) -> None:
    """Refuse a path in a store that lies inside a Delta, Iceberg or Hudi table."""
    from obstore.exceptions import BaseError

    def names_in(folder: PurePath) -> list[str]:
        with suppress(BaseError):  # a user may be allowed to list their own prefix only
            return [each["path"] for each in next(store.list(str(folder)), [])]
        return []

    lakes.refuse_inside_table(path, names_in, request.name)


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Match a path to a pattern, folder by folder. `**` stands for any number of folders."""
    if not pattern:
        return not parts
    if pattern[0] == "**":
        return any(_matches(parts[k:], pattern[1:]) for k in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def _open_store(root: str, options: _Options) -> _Store:
    """Connect obstore with the options and the credentials that Polars would use."""
    from obstore.store import HTTPStore, from_url

    config: Any = {}
    client: Any = {"allow_http": True}  # as in Polars, an endpoint may say http://
    for key, value in options.items():
        bare = key.lower().removeprefix("aws_").removeprefix("google_").removeprefix("azure_")
        if bare.startswith(_CLIENT_OPTIONS):
            client[bare] = value
        elif not bare.startswith(_POLARS_OPTIONS):
            config[key.lower()] = value
    if _is_web(root):
        return HTTPStore.from_url(root, client_options=client)
    scheme, _, bucket = root.partition("://")
    scheme = _OBSTORE_SCHEMES.get(scheme, scheme)
    has_credentials = any(SECRET_NAME.search(key) or "skip_signature" in key for key in config)
    return from_url(
        f"{scheme}://{bucket}",
        config=config,
        client_options=client,
        credential_provider=None if has_credentials else _default_credentials(scheme, options),
    )


def _default_credentials(scheme: str, options: _Options) -> Any:
    """Return a credential provider from the cloud's own library, or None if that is not installed.

    With None, obstore reads the credentials from the environment.
    """
    with suppress(ImportError):
        if scheme in ("s3", "s3a"):
            import boto3
            from obstore.auth.boto3 import Boto3CredentialProvider

            profile = options.get("aws_profile", options.get("profile"))
            return Boto3CredentialProvider(boto3.Session(profile_name=profile))
        if scheme == "gs":
            from obstore.auth.google import GoogleCredentialProvider

            return GoogleCredentialProvider()
        from obstore.auth.azure import AzureCredentialProvider

        return AzureCredentialProvider()
    return None
