"""Writing files so that they appear whole or not at all, and so that text stays text."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl

from earmark._base.errors import InputError

_FORMULA = r"'*(?:[=@\t\r]|[+-].*[^\d.,eE+\-\s]|[+-].*[\d.][+-])"
_STAGE = ".earmark-"


def write_frame(frame: pl.DataFrame, path: Path, suffix: str | None = None) -> None:
    suffix = (suffix or path.suffix).lower()
    if suffix in (".parquet", ".pq"):
        frame.write_parquet(path, compression="snappy")
    elif suffix in (".arrow", ".ipc", ".feather"):
        frame.write_ipc(path)
    else:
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


def protect_inputs(outputs: Iterable[Path], inputs: Sequence[Path]) -> None:
    for output in outputs:
        target = output.resolve()
        for source in inputs:
            given = source.resolve()
            same = output.exists() and source.exists() and output.samefile(source)
            if same or given.is_relative_to(target) or target.is_relative_to(given):
                raise InputError(
                    f"writing {output} would change the input {source}; choose another"
                )


@contextmanager
def staged(folder: Path, names: Sequence[str], inputs: Sequence[Path] = ()) -> Iterator[Path]:
    """A scratch folder whose files replace all of `names` in `folder`, if the block succeeds.

    The last name marks a complete set: it is the first to be removed and the last to arrive. So a
    kill can leave an incomplete set, but never one that mixes two runs or looks complete.
    """
    protect_inputs((folder / name for name in names), inputs)
    stage = folder / f"{_STAGE}{os.getpid()}-{uuid.uuid4().hex[:8]}"
    made = not folder.exists()
    try:
        (stage / "new").mkdir(parents=True)
        _sweep_up(folder)
        yield stage / "new"
        for path in (stage / "new").rglob("*"):
            if path.is_file():
                with path.open("r+b") as file:
                    os.fsync(file.fileno())
        for name in reversed(names) if len(names) > 1 else ():
            if os.path.lexists(folder / name):
                (folder / name).replace(stage / name)
        for name in names:
            if (stage / "new" / name).exists():
                (stage / "new" / name).replace(folder / name)
    except (OSError, pl.exceptions.ComputeError) as error:
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise InputError(f"cannot write to {folder}: {reason}") from None
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if made:
            with suppress(OSError):
                folder.rmdir()  # only if the run left it empty


@contextmanager
def staged_file(path: Path, inputs: Sequence[Path] = ()) -> Iterator[Path]:
    with staged(path.parent, [path.name], inputs) as stage:
        yield stage / path.name


def _sweep_up(folder: Path) -> None:
    """Remove what killed runs left behind."""
    import psutil

    for stage in folder.glob(f"{_STAGE}*-*"):
        owner = stage.name.split("-")[1]
        if owner.isdigit() and not psutil.pid_exists(int(owner)):
            shutil.rmtree(stage, ignore_errors=True)
