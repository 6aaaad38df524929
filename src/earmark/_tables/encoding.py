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


def to_utf8(data: bytes, name: str, encoding: str | None, warnings: list[str]) -> bytes:
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            text = _as_western(data, name, encoding, error.start, warnings)
        data = text.lstrip("\ufeff").encode()
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = re.sub(rb"\r+\n|\r", b"\n", data)
    data = data.removesuffix(b"\x1a")  # the DOS end-of-file mark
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
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_western(data: bytes, name: str, tried: str | None, at: int, warnings: list[str]) -> str:
    """No file names its code page. Assume the commonest, but only for scattered accents."""
    line = data.count(b"\n", 0, at) + 1
    doubtful = rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]"
    if tried or re.search(doubtful, data):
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
