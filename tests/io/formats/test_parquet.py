"""The files of a Parquet folder are read as one table, in any range of rows."""

from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from earmark import InputError
from earmark._io.read import open_table


@pytest.mark.parametrize(
    ("first", "second", "labels"),
    [
        (pl.Series([2**64 - 1], dtype=pl.UInt64), pl.Series([-7]), [str(2**64 - 1), "-7"]),
        (pl.Series([1], dtype=pl.Int8), pl.Series([2**40]), ["1", str(2**40)]),
        (pl.Series([1]), pl.Series([2.5]), ["1", "2.5"]),
        (pl.Series([7.0]), pl.Series(["a"]), ["7", "a"]),
    ],
)
def test_files_with_different_types_keep_every_digit(first, second, labels, tmp_path):
    for number, column in enumerate([first, second]):
        column.to_frame("id").write_parquet(tmp_path / f"{number}.parquet")
    table = open_table(tmp_path, "t", ["id"], [])
    assert table.load().labels("id").to_list() == labels
    assert [table.slice(row, 1).load().labels("id").item() for row in range(2)] == labels


def test_any_range_of_a_file_with_intervals_is_read():
    """DuckDB wrote the synthetic file, in row groups of 2,048: `id` counts from 0, `p` is half."""
    table = open_table(Path(__file__).with_name("intervals.parquet"), "t", ["id", "p"], [])
    assert (len(table), table.header) == (5000, ["id", "p", "wait"])
    for first, rows in [(0, 5000), (2047, 2), (4096, 904)]:
        part = table.slice(first, rows).load()
        assert part.numbers("id").to_list() == list(range(first, first + rows))
        assert (part.numbers("p") == part.numbers("id") / 2).all()


def test_any_range_of_rows_has_its_own_ids_from_a_range_index(tmp_path):
    frame = pd.DataFrame({"p": range(6)}, pd.RangeIndex(10, 40, 5, name="id"))
    frame.to_parquet(tmp_path / "t.parquet")
    part = open_table(tmp_path / "t.parquet", "t", ["id", "p"], []).slice(2, 3).load()
    assert part.frame["id", "p"].rows() == [(20, 2), (25, 3), (30, 4)]


def test_a_file_that_was_cut_short_is_refused_by_name(tmp_path):
    pl.DataFrame({"p": range(100)}).write_parquet(path := tmp_path / "t.parquet")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match=r"t\.parquet cannot be read"):
        open_table(path, "t", ["p"], [])
