"""A small file that unpacks to far more than any real table is refused before it is read."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from earmark import InputError
from earmark._io.formats import compression
from earmark._io.formats.arrow_metadata import unpacked_arrow_size
from earmark._io.formats.parquet_footer import Footer
from earmark._io.read import open_table

REPEATED = b"p,t\n" + b"1,1\n" * 500_000


def read(path):
    """Read all of a table under a limit of 1 MB, which keeps the test files small."""
    table = open_table(path, "t", [], [], only_wanted=False, free_bytes=10**6)
    return table.load() if hasattr(table, "load") else table


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", data)
    return file.getvalue()


def assert_refused(path):
    with pytest.raises(InputError, match=f"{path.name}.* unpacks to more than .* past the limit"):
        read(path)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_text_that_unpacks_too_far_is_refused(pack, tmp_path):
    (tmp_path / "t").write_bytes(pack(REPEATED[:1_000_004]))
    assert_refused(tmp_path / "t")


def test_real_text_may_pass_the_fixed_allowance_but_not_the_memory(tmp_path, monkeypatch):
    frame = pl.DataFrame({"p": np.random.default_rng(0).random(100_000)})
    (tmp_path / "t").write_bytes(gzip.compress(frame.write_csv().encode(), 1))
    assert len(read(tmp_path / "t")) == 100_000
    monkeypatch.setattr(compression, "available_memory", lambda: 5 * 10**6)
    with pytest.raises(InputError, match="memory"):
        read(tmp_path / "t")


def test_the_parts_of_a_folder_share_the_allowance(tmp_path):
    for k in range(3):
        (tmp_path / f"{k}.gz").write_bytes(gzip.compress(REPEATED[:400_004]))
    assert_refused(tmp_path)


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_workbook_of_one_long_text(is_shared, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "t.xlsx", {"constant_memory": not is_shared}) as book:
        book.add_worksheet().write_column("A1", ["t", *["x" * 30_000] * 200])
    assert_refused(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("column", "options"),
    [
        (lambda: pa.DictionaryArray.from_arrays(np.zeros(1000, "i4"), ["x" * 100_000]), {}),
        (lambda: pa.array(["x" * 10**6] * 5), {"use_dictionary": False}),
        (lambda: pa.nulls(10**7, pa.int8()), {"max_rows_per_page": 10**7}),
    ],
    ids=["dictionary", "pages", "rows"],
)
def test_parquet_that_unpacks_too_far_is_refused(column, options, tmp_path):
    table = pa.table({"t": column()})
    pq.write_table(table, tmp_path / "t", compression="zstd", store_schema=False, **options)
    assert_refused(tmp_path / "t")


def test_only_the_wanted_columns_count_toward_the_size_of_parquet():
    nested = [{"a": 1.5, "b": 2.5}] * 200
    table = pa.table({"p": [1.5] * 200, "p2": [1.5] * 200, "x.y": [1.5] * 200, "nested": nested})
    pq.write_table(table, file := io.BytesIO(), row_group_size=100)
    footer = Footer(file, "t")
    one_column = 8 * 200
    assert footer.unpacked_size(["p"]) == footer.unpacked_size(["x.y"]) == one_column
    assert footer.unpacked_size(["nested"]) == 2 * one_column
    assert footer.unpacked_size() == 5 * one_column


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream"])
def test_arrow_is_refused_before_it_is_loaded(write, tmp_path):
    getattr(pl.DataFrame({"p": np.zeros(10**6)}), write)(tmp_path / "t", compression="zstd")
    data = (tmp_path / "t").read_bytes()
    assert unpacked_arrow_size(data) == 8 * 10**6
    (tmp_path / "t").write_bytes(data.replace(b"\x28\xb5\x2f\xfd", b"junk"))  # it cannot be loaded
    assert_refused(tmp_path / "t")


@pytest.mark.parametrize("writer", [pa.ipc.new_file, pa.ipc.new_stream])
@pytest.mark.parametrize("compression", [None, "lz4"])
def test_arrow_is_measured_as_pyarrow_measures_it(writer, compression):
    labels = pa.array([f"label {k % 64:032}" for k in range(1024)]).dictionary_encode()
    table = pa.table({"t": labels, "p": np.zeros(1024)})
    options = pa.ipc.IpcWriteOptions(compression=compression)
    with writer(file := io.BytesIO(), table.schema, options=options) as stream:
        stream.write_table(table, max_chunksize=256)
    assert unpacked_arrow_size(file.getvalue()) == pytest.approx(table.nbytes, rel=0.01)
    assert unpacked_arrow_size(file.getvalue()[:700]) < table.nbytes
