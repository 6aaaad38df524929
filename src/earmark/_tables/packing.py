"""Compressed files, told by their first bytes."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib

from earmark._base.errors import InputError, some

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_BZIP2 = re.compile(rb"BZh\d1AY&SY")
_XZ = b"\xfd7zXZ\x00"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_DAMAGE = (EOFError, RuntimeError, ValueError, lzma.LZMAError, zipfile.BadZipFile, zlib.error)
_HIDDEN_OR_FOLDER = re.compile(r"(^|/)[._]|/$")


def unpack(data: bytes, name: str) -> bytes:
    try:
        if data.startswith(_GZIP):
            return gzip.decompress(data)
        if _BZIP2.match(data):
            return bz2.decompress(data)
        if data.startswith(_XZ):
            return lzma.decompress(data)
        if data.startswith(_ZSTANDARD):
            return _unzstd(data)
        if data.startswith(ZIP):
            return _unzip(data, name)
        return data
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} cannot be read: it is damaged, or locked ({error})") from None


def _unzstd(data: bytes) -> bytes:
    import zstandard

    pieces = []
    while data:
        frame = zstandard.ZstdDecompressor().decompressobj()
        try:
            pieces.append(frame.decompress(data))
        except zstandard.ZstdError as error:
            raise ValueError(error) from None
        if not frame.eof:
            raise EOFError("it ends too soon")
        data = frame.unused_data
    return b"".join(pieces)


def _unzip(data: bytes, name: str) -> bytes:
    """A workbook is a zip file too, and stays as it is."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return data
    files = [file for file in archive.namelist() if not _HIDDEN_OR_FOLDER.search(file)]
    if len(files) != 1:
        raise InputError(f"{name} holds {some(files) or 'no file'}; zip one table, or unpack it")
    return archive.read(files[0])
