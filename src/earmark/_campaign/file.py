"""The campaign file's keys, with the paths of its tables resolved."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from earmark._base.errors import InputError
from earmark._tables.encoding import to_utf8
from earmark._tables.secrets import scheme_of
from earmark._tables.source import as_url

_PATH = re.compile(
    r'(\b(?:customers|scores|catalog|history|bounds|pairs|path)\s*=\s*)"([^"\n]*\\[^"\n]*)"'
)


def read_keys(
    path: Path, table_keys: Sequence[str], by_kind: Mapping[str, Sequence[str]]
) -> dict[str, Any]:
    try:
        text = to_utf8(path.read_bytes(), path.name, None, []).decode()
    except FileNotFoundError:
        raise InputError(f"there is no campaign file {path}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    # In "data\new.csv" TOML would see a line break. No path means that.
    text = _PATH.sub(lambda found: found[1] + '"' + _slashes(found[2]) + '"', text)
    try:
        keys = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = '; use straight quotes (") around text' if re.search("[“”‘’]", text) else ""
        raise InputError(f"{path.name} is not valid TOML: {error}{hint}") from None

    blocks = [(keys, table_keys)]
    for kind, own in by_kind.items():
        rules = keys.get(kind, [])
        blocks += [
            (r, own) for r in (rules if isinstance(rules, list) else [rules]) if isinstance(r, dict)
        ]
    for block, own in blocks:
        for key in own:
            value = block.get(key)
            if isinstance(value, dict) and isinstance(value.get("path"), str):
                value["path"] = _resolve(value["path"], path)
            elif isinstance(value, dict) and isinstance(value.get("database"), str):
                near = f"sqlite:///{path.absolute().parent.as_posix()}/"
                value["database"] = near.join(
                    re.split(r"^sqlite:///(?![/$:]|\w+:)", value["database"])
                )
            elif isinstance(value, str) and not (key == "pairs" and value in ("all", "ascending")):
                block[key] = _resolve(value, path)
    return keys


def _slashes(path: str) -> str:
    share = "//" if path.startswith("\\\\") else ""
    return share + re.sub(r"\\+(?!u[0-9a-fA-F]{4})", "/", path.lstrip("\\") if share else path)


def _resolve(name: str, campaign: Path) -> Path | str:
    if scheme_of(name):
        return name
    return as_url(name) or campaign.absolute().parent / Path(name.replace("\\", "/")).expanduser()
