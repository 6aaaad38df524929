"""What may stand for a table: a data frame, a path, or a path with reading options."""

import codecs
import os
from pathlib import Path
from typing import Annotated, Any, Literal

import polars as pl
from pydantic import Field, PlainValidator, field_validator

from earmark._base.keys import Model


class TableFile(Model):
    """A table on disk. Each option is detected when left out; give one to settle a doubt."""

    path: Path
    encoding: str | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    header_row: Annotated[int, Field(ge=1)] | None = None
    totals_row: bool | None = None

    @field_validator("path")
    @classmethod
    def _home(cls, path: Path) -> Path:
        return as_path(path)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding; try utf-8 or cp1252") from None

    @field_validator("separator")
    @classmethod
    def _ascii_separator(cls, separator: str | None) -> str | None:
        if separator and (not separator.isascii() or separator in '"\r\n'):
            raise ValueError(f"{separator!r} cannot separate fields")
        return separator


def as_path(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))


def as_source(value: Any) -> Any:
    """A `TableFile`, or a Polars or pandas frame."""
    if isinstance(value, str | os.PathLike):
        return TableFile(path=Path(value))
    if isinstance(value, dict) and "path" in value:
        return TableFile(**value)
    if isinstance(value, TableFile | pl.DataFrame | pl.LazyFrame) or is_pandas(value):
        return value
    raise ValueError("expected a file's path, a table with `path`, or a Polars or pandas frame")


def is_pandas(value: Any) -> bool:
    return any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas")
        for kind in type(value).__mro__
    )


Source = Annotated[Any, PlainValidator(as_source)]
