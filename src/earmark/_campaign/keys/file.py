"""Read the keys of a campaign's TOML file, and resolve its tables' paths against its folder."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from earmark._campaign.keys.size_limits import refuse_deep_nesting, too_deep
from earmark._campaign.rules.registry import KINDS
from earmark._io.addresses import scheme_of
from earmark._io.tables.encoding import decode
from earmark._io.tables.source import as_url
from earmark._runtime import limits
from earmark._runtime.errors import InputError
from earmark._runtime.validation import as_items

_SEPARATOR = re.compile(r"\\+(?!u[0-9a-fA-F]{4})")  # this leaves a Unicode escape alone
_RELATIVE_SQLITE = re.compile(r"^sqlite:///(?![/$:]|\w+:)")
# `_DEEP_KEY` matches a dotted key like a.b.c with very many parts. Such a key is refused before
# parsing, since the TOML parser's time and memory grow with the square of the number of parts.
_PART_OF_KEY = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(f"(?:{_PART_OF_KEY}){{{5 * limits.NESTING}}}")


def read_keys(path: Path, table_keys: Sequence[str]) -> dict[str, Any]:
    """Parse a campaign file, and make the paths of its tables absolute.

    `table_keys` are the campaign's own keys that name a table. Each kind of rule may have more.
    """
    of_rules = [key for kind in KINDS for key in kind.table_keys]
    keys = _parse(path, path_keys=[*table_keys, *of_rules, "path"])
    folder = path.absolute().parent
    _resolve_tables(keys, table_keys, folder)
    for kind in KINDS:
        for rule in as_items(keys.get(kind.kind, [])):
            if isinstance(rule, dict):
                tables = [key for key in kind.table_keys if rule.get(key) not in kind.table_words]
                _resolve_tables(rule, tables, folder)
    return keys


def _parse(path: Path, path_keys: Sequence[str]) -> dict[str, Any]:
    utf8, guessed_encoding = decode(_read(path), path.name, stated=None)
    text = utf8.decode()
    if _DEEP_KEY.search(text):
        raise too_deep(path.name)
    try:
        keys = tomllib.loads(_with_slashes_in_paths(text, path_keys))
    except RecursionError:
        raise too_deep(path.name) from None
    except ValueError as error:  # a whole number of thousands of digits also raises this
        hint = '; use straight quotes (") around text' if re.search("[“”‘’]", text) else ""
        raise InputError(f"{path.name} is not valid TOML: {error}{hint}") from None
    refuse_deep_nesting(keys, path.name)
    if guessed_encoding and not str(keys).isascii():  # comments may be in any code page
        raise InputError(
            f"{path.name} is not UTF-8, so its accented letters may be garbled; save it as UTF-8"
        )
    return keys


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.CAMPAIGN_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"there is no campaign file {path}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > limits.CAMPAIGN_BYTES:
        raise InputError(
            f"{path.name} is past the limit of {limits.CAMPAIGN_BYTES:,} bytes for a campaign "
            "file; long lists belong in tables, such as the `catalog` or a rule's `bounds`"
        )
    return data


def _with_slashes_in_paths(text: str, path_keys: Sequence[str]) -> str:
    r"""Turn the paths' backslashes into slashes. TOML would see a line break in "data\new.csv"."""
    key = rf"(?P<key>\b(?:{'|'.join(path_keys)})\s*=\s*)"
    path_with_backslash = r'"(?P<path>[^"\n\\]*+\\[^"\n]*+)"'
    return re.sub(key + path_with_backslash, _with_slashes, text)


def _with_slashes(line: re.Match[str]) -> str:
    path = line["path"]
    if path.startswith("\\\\"):  # this is a network share
        path = "//" + path.lstrip("\\")
    return f'{line["key"]}"{_SEPARATOR.sub("/", path)}"'


def _resolve_tables(block: dict[str, Any], table_keys: Sequence[str], folder: Path) -> None:
    for key in table_keys:
        match block.get(key):
            case {"path": str(name)}:
                block[key]["path"] = _resolve(name, folder)
            case {"database": str(url)} if relative := _RELATIVE_SQLITE.match(url):
                block[key]["database"] = f"sqlite:///{folder.as_posix()}/{url[relative.end() :]}"
            case str(name):
                block[key] = _resolve(name, folder)


def _resolve(name: str, folder: Path) -> Path | str:
    if scheme_of(name):
        return name
    return as_url(name) or folder / Path(name.replace("\\", "/")).expanduser()
