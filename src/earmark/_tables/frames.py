"""Tables that are already in memory: Polars, pandas, Arrow streams, dicts and record arrays."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from earmark._tables.headers import header_names
from earmark._tables.request import Request
from earmark._tables.style import Decimal, Style
from earmark._tables.table import Table

# For want of pyarrow, or for a column of mixed types.
_NOT_CONVERTED = (
    ImportError,
    NotImplementedError,
    OverflowError,
    TypeError,
    ValueError,
    pl.exceptions.PanicException,
    pl.exceptions.PolarsError,
)


def as_frame(value: Any) -> Any:
    """A Polars or pandas frame, or None. A stream can be read once only, so it is read now."""
    is_pandas = any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas")
        for kind in type(value).__mro__
    )
    if is_pandas or isinstance(value, pl.DataFrame | pl.LazyFrame):
        return value
    try:
        if isinstance(value, Mapping):
            return pl.DataFrame({str(name): cells for name, cells in value.items()}, strict=False)
        is_record_array = isinstance(value, np.ndarray) and value.dtype.names
        if is_record_array or hasattr(value, "__arrow_c_stream__"):
            return pl.DataFrame(value)
    except (TypeError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise ValueError(f"cannot be read as a table: {str(error).splitlines()[0]}") from None
    return None


def read_frame(frame: Any, request: Request, decimal: Decimal | None = None) -> Table:
    if isinstance(frame, pl.LazyFrame):
        header = frame.collect_schema().names()
        frame = frame.select(request.columns(header)).collect()
    elif isinstance(frame, pl.DataFrame):
        header = frame.columns
    else:
        frame = _with_named_index_as_columns(frame)
        header = header_names([_joined_levels(name) for name in frame.columns], request)
        frame = pl.DataFrame(
            [
                _from_pandas(name, frame.iloc[:, header.index(name)])
                for name in request.columns(header)
            ]
        )
    return Table(frame, request.name, header, Style(decimal))


def _with_named_index_as_columns(frame: Any) -> Any:
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(level=named) if named else frame


def _joined_levels(name: object) -> str:
    levels = name if isinstance(name, tuple) else [name]
    return "_".join(filter(None, map(str, levels)))


def _from_pandas(name: str, column: Any) -> pl.Series:
    """Bands, periods, UUIDs and other objects are labels, by their text."""
    kind = getattr(column.dtype, "categories", column).dtype
    if not str(kind).startswith(("interval", "period")):
        with suppress(*_NOT_CONVERTED):
            converted = pl.Series(pl.from_pandas(column))
            if converted.dtype != pl.Object:
                return converted.alias(name)
    cells = column.astype(object).where(column.notna(), None).tolist()
    plain = [cell if isinstance(cell, str | int | float | None) else str(cell) for cell in cells]
    return pl.Series(name, plain, strict=False)
