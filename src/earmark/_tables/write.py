"""Writing a table so that text stays text."""

from pathlib import Path

import polars as pl

from earmark._base.errors import InputError
from earmark._tables.labels import as_text

_FORMULA = r"'*\s*(?:[=@\t\r]|[+-].*[^\d.,eE+\-\s]|[+-].*[\d.][+-])"


def write_frame(frame: pl.DataFrame, path: Path, suffix: str | None = None) -> None:
    suffix = (suffix or path.suffix).lower()
    if suffix in (".parquet", ".pq"):
        frame.write_parquet(path, compression="snappy")
    elif suffix in (".arrow", ".ipc", ".feather"):
        frame.write_ipc(path)
    else:
        coded = (c for c in frame if c.dtype == pl.Binary or isinstance(c.dtype, pl.BaseExtension))
        frame = frame.with_columns(as_text(column, column.name) for column in coded)
        text = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
        frame = frame.with_columns(_guard(text))
        frame.columns = pl.select(_guard(pl.lit(pl.Series(frame.columns)))).to_series().to_list()
        frame.write_csv(path, separator="\t" if suffix == ".tsv" else ",")


def check_table_name(path: Path) -> None:
    known = (".parquet", ".pq", ".arrow", ".ipc", ".feather", ".csv", ".tsv")
    if path.suffix.lower() not in known:
        raise InputError(f"{path}: name a .parquet, .csv, .tsv or .arrow file")


def _guard(text: pl.Expr) -> pl.Expr:
    """A spreadsheet runs a cell such as `=1+1` as a formula, unless an apostrophe leads it."""
    return text.str.replace(f"(?s)^({_FORMULA})", "'${1}")


def unguard(text: pl.Expr) -> pl.Expr:
    return text.str.replace(f"(?s)^'({_FORMULA})", "${1}")
