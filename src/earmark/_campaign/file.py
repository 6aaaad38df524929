"""The campaign file's keys, with the paths of its tables resolved."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from earmark._base.errors import InputError
from earmark._base.keys import as_items
from earmark._tables.encoding import to_utf8
from earmark._tables.secrets import scheme_of
from earmark._tables.source import as_url

_PATH_WITH_BACKSLASH = re.compile(
    r"(?P<key>\b(?:customers|scores|catalog|history|locks|bounds|pairs|path)\s*=\s*)"
    r'"(?P<path>[^"\n]*\\[^"\n]*)"'
)
_SEPARATOR = re.compile(r"\\+(?!u[0-9a-fA-F]{4})")  # and not a Unicode escape
_RELATIVE_SQLITE = re.compile(r"^sqlite:///(?![/$:]|\w+:)")
_PAIRS_IN_WORDS = ("all", "ascending")


def read_keys(
    path: Path, table_keys: Sequence[str], table_keys_by_kind: Mapping[str, Sequence[str]]
) -> dict[str, Any]:
    keys = _parse(path)
    folder = path.absolute().parent
    _resolve_tables(keys, table_keys, folder)
    for kind, its_table_keys in table_keys_by_kind.items():
        for rule in as_items(keys.get(kind, [])):
            if isinstance(rule, dict):
                _resolve_tables(rule, its_table_keys, folder)
    return keys


def _parse(path: Path) -> dict[str, Any]:
    try:
        text = to_utf8(path.read_bytes(), path.name, None, []).decode()
    except FileNotFoundError:
        raise InputError(f"there is no campaign file {path}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    try:
        return tomllib.loads(_PATH_WITH_BACKSLASH.sub(_with_slashes, text))
    except tomllib.TOMLDecodeError as error:
        hint = '; use straight quotes (") around text' if re.search("[“”‘’]", text) else ""
        raise InputError(f"{path.name} is not valid TOML: {error}{hint}") from None


def _with_slashes(line: re.Match[str]) -> str:
    r"""In "data\new.csv" TOML would see a line break. No path means that."""
    path = line["path"]
    if path.startswith("\\\\"):  # a network share
        path = "//" + path.lstrip("\\")
    return f'{line["key"]}"{_SEPARATOR.sub("/", path)}"'


def _resolve_tables(block: dict[str, Any], table_keys: Sequence[str], folder: Path) -> None:
    for key in table_keys:
        match block.get(key):
            case {"path": str(name)}:
                block[key]["path"] = _resolve(name, folder)
            case {"database": str(url)} if relative := _RELATIVE_SQLITE.match(url):
                block[key]["database"] = f"sqlite:///{folder.as_posix()}/{url[relative.end() :]}"
            case str(name) if key != "pairs" or name not in _PAIRS_IN_WORDS:
                block[key] = _resolve(name, folder)


def _resolve(name: str, folder: Path) -> Path | str:
    if scheme_of(name):
        return name
    return as_url(name) or folder / Path(name.replace("\\", "/")).expanduser()
