"""Tables that are already in memory: Polars, pandas, Arrow streams, dicts and record arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from earmark._tables.headers import header_names
from earmark._tables.request import Request
from earmark._tables.style import Style
from earmark._tables.table import Table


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
            return pl.DataFrame({str(name): own for name, own in value.items()}, strict=False)
        if hasattr(value, "__arrow_c_stream__") or (
            isinstance(value, np.ndarray) and value.dtype.names
        ):
            return pl.DataFrame(value)
    except (TypeError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise ValueError(f"cannot be read as a table: {str(error).splitlines()[0]}") from None
    return None


def read_frame(frame: Any, request: Request, decimal: str | None = None) -> Table:
    if isinstance(frame, pl.LazyFrame):
        header = frame.collect_schema().names()
        frame = frame.select(request.columns(header)).collect()
    elif isinstance(frame, pl.DataFrame):
        header = frame.columns
    else:
        named = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(level=named) if named else frame
        levels = (name if isinstance(name, tuple) else [name] for name in frame.columns)
        header = header_names(["_".join(filter(None, map(str, own))) for own in levels], request)
        columns = request.columns(header)
        frame = pl.DataFrame([_from_pandas(c, frame.iloc[:, header.index(c)]) for c in columns])
    return Table(frame, request.name, header, Style(decimal))


def _from_pandas(name: str, column: Any) -> pl.Series:
    """Bands, periods, UUIDs and other objects are labels, by their text."""
    kind = getattr(column.dtype, "categories", column).dtype
    if not str(kind).startswith(("interval", "period")):
        try:
            if (found := pl.Series(pl.from_pandas(column))).dtype != pl.Object:
                return found.alias(name)
        except (ImportError, TypeError, ValueError, OverflowError, NotImplementedError):
            pass  # no pyarrow, or a column of mixed types
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            pass
    values = column.astype(object).where(column.notna(), None).tolist()
    plain = [v if v is None or isinstance(v, str | int | float) else str(v) for v in values]
    return pl.Series(name, plain, strict=False)
