"""Read from the metadata of an Arrow file or stream how large it is once unpacked.

Polars does not report this size, and would unpack a buffer of any size. Neither do pyarrow and
nanoarrow: they give a batch's buffers only after unpacking them, and pyarrow gives a message's
metadata only as raw bytes. So this module reads those bytes itself.

The layout is that of "Serialization and Interprocess Communication" in the Arrow columnar format.
Each message is a FlatBuffers table of the format's `Message.fbs`, followed by a body.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress

FILE_SIGNATURE = b"ARROW1"
STREAM_SIGNATURE = b"\xff\xff\xff\xff"  # The same bytes precede each message.

# These are the numbers of fields in File.fbs and Message.fbs.
_DICTIONARIES, _RECORD_BATCHES = 2, 3  # of Footer
_HEADER_TYPE, _HEADER, _BODY_LENGTH = 1, 2, 3  # of Message
_DATA = 1  # of DictionaryBatch
_BUFFERS, _COMPRESSION = 2, 3  # of RecordBatch
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3  # values of the header's type
_BLOCK = struct.Struct("<QI4xQ")  # a message's position, and the lengths of its two parts
_BUFFER = struct.Struct("<qq")  # a buffer's offset in the body, and its length there


def unpacked_arrow_size(data: bytes) -> int:
    """Return the bytes of all buffers. Counting stops at damage, which Polars then reports."""
    is_file = data.startswith(FILE_SIGNATURE)
    size = 0
    with suppress(struct.error):
        for message, body in _file_messages(data) if is_file else _stream_messages(data):
            if batch := _record_batch(data, message):
                size += sum(_buffer_sizes(data, batch, body))
    return size


def _stream_messages(data: bytes) -> Iterator[tuple[int, int]]:
    """Yield the positions of each `Message` table and its body. They follow one another."""
    position = 0
    while found := _message_at(data, position):
        yield found
        message, body = found
        position = body + _scalar_field(data, message, _BODY_LENGTH, "<Q")


def _file_messages(data: bytes) -> Iterator[tuple[int, int]]:
    """Yield the positions of each `Message` table and its body, as the file's footer lists them."""
    footer_end = len(data) - len(FILE_SIGNATURE) - 4
    footer = _follow(data, footer_end - _integer(data, "<I", footer_end))
    for field in (_DICTIONARIES, _RECORD_BATCHES):
        for position, *_ in _structs(data, footer, field, _BLOCK):
            if found := _message_at(data, position):
                yield found


def _message_at(data: bytes, position: int) -> tuple[int, int] | None:
    if data.startswith(STREAM_SIGNATURE, position):
        position += len(STREAM_SIGNATURE)
    metadata_bytes = _integer(data, "<I", position)  # 0 at the end of a stream
    return (_follow(data, position + 4), position + 4 + metadata_bytes) if metadata_bytes else None


def _record_batch(data: bytes, message: int) -> int | None:
    """Return the position of a message's `RecordBatch` table, if it has one."""
    header_type = _scalar_field(data, message, _HEADER_TYPE, "<B")
    if header_type not in (_DICTIONARY_BATCH, _RECORD_BATCH):
        return None
    header = _follow(data, _field(data, message, _HEADER))
    return header if header_type == _RECORD_BATCH else _follow(data, _field(data, header, _DATA))


def _buffer_sizes(data: bytes, batch: int, body: int) -> Iterator[int]:
    """Yield each buffer's unpacked size. A compressed buffer states it in its first eight bytes."""
    is_compressed = bool(_field(data, batch, _COMPRESSION))
    for offset, length in _structs(data, batch, _BUFFERS, _BUFFER):
        stated = _integer(data, "<q", body + offset) if is_compressed and length else 0
        yield max(length, stated)


def _structs(
    data: bytes, table: int, number: int, layout: struct.Struct
) -> Iterator[tuple[int, ...]]:
    """Yield the items of a table's field that is a vector of structs."""
    if field := _field(data, table, number):
        vector = _follow(data, field)
        end = vector + 4 + _integer(data, "<I", vector) * layout.size
        yield from layout.iter_unpack(data[vector + 4 : end])


def _field(data: bytes, table: int, number: int) -> int:
    """Return the position of a field of a FlatBuffers table, or 0 if the field is absent."""
    vtable = table - _integer(data, "<i", table)
    entry = 4 + 2 * number
    offset = _integer(data, "<H", vtable + entry) if entry < _integer(data, "<H", vtable) else 0
    return table + offset if offset else 0


def _scalar_field(data: bytes, table: int, number: int, format: str) -> int:
    position = _field(data, table, number)
    return _integer(data, format, position) if position else 0


def _follow(data: bytes, reference: int) -> int:
    """Return the position that the relative offset at `reference` points to."""
    return reference + _integer(data, "<I", reference)


def _integer(data: bytes, format: str, position: int) -> int:
    return struct.unpack_from(format, data, min(max(position, 0), len(data)))[0]
