"""A text file's bytes as UTF-8, with line ends that Polars can read."""

import codecs
import re

from earmark._base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAMPLE_BYTES = 4096
_DOS_END_OF_FILE = b"\x1a"
# Three accents in a row, a byte that Windows-1252 lacks, or a piece of real UTF-8.
_NOT_WESTERN = rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]"


def to_utf8(data: bytes, name: str, encoding: str | None, warnings: list[str]) -> bytes:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:_SAMPLE_BYTES])
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            text = _as_western(data, name, encoding, error.start, warnings)
        data = text.lstrip("\ufeff").encode()
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    data = data.removesuffix(_DOS_END_OF_FILE)
    if b"\0" in data:
        raise InputError(f"{name}: this is not a text, Parquet, Arrow or Excel file, or is damaged")
    return data


def is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _unmarked_utf16(head: bytes) -> str | None:
    """Western text in UTF-16 has many zero bytes, and nearly all on one side."""
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    many = len(head) / 4
    if max(even, odd) > many and min(even, odd) < many / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_western(data: bytes, name: str, tried: str | None, at: int, warnings: list[str]) -> str:
    """No file names its code page. Assume the commonest, but only for scattered accents."""
    line = data.count(b"\n", 0, at) + 1
    if tried or re.search(_NOT_WESTERN, data):
        raise InputError(
            f"{name}, line {line}: not valid {tried or 'UTF-8'}; save it as UTF-8, "
            'or set `encoding`, such as "cp1250", "cp1251", "cp1252" or "cp932"'
        )
    text = data.decode("cp1252")
    warnings.append(
        f"{name} is not UTF-8 and was read as Windows-1252: line {line} has "
        f"{text[max(at - 10, 0) : at + 10]!r}. If that looks wrong, set `encoding`"
    )
    return text
