"""`keys` and `outlines` for a single label, without Polars, which a forked worker cannot use.

A test holds each to its twin in `identity`.
"""

import re
import unicodedata

_NO_WIDTH = re.compile("[\u200b\u2060\ufeff]")
_SPACES = re.compile(r"[^\S\x1c-\x1f]+")  # Python alone takes those four for spaces
_POINT_ZERO = re.compile(r"^(-?\d+)\.00?$")
_HYPHEN = re.compile(r"(?<=[^\W\d_])[-_]+(?=[^\W\d_])")
_LEADING_ZEROS = re.compile(r"^(-?)0+(\d+(\.\d+)?)$")
_TRAILING_ZEROS = re.compile(r"^(-?\d+)(?:(\.\d*[1-9])0*|\.0+)$")


def key_of(label: str) -> str:
    tidied = _NO_WIDTH.sub("", unicodedata.normalize("NFKC", label))
    tidied = _POINT_ZERO.sub(r"\1", _SPACES.sub(" ", tidied).strip(" "))
    return tidied.lower() if tidied.lower() in ("true", "false") else tidied


def outline_of(label: str) -> str:
    outlined = _HYPHEN.sub("", key_of(label).upper().lower().replace(" ", ""))
    return _TRAILING_ZEROS.sub(r"\1\2", _LEADING_ZEROS.sub(r"\1\2", outlined))
