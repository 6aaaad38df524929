"""Folders and buckets are read as Spark and the lake formats leave them."""

import io
import json
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from deltalake import DeltaTable
from polars.testing import assert_frame_equal

import earmark
from earmark import InputError
from earmark._io.read import open_table, read_table
from earmark._io.tables.source import LegacyFile

KEYS = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy-secret"}


def parquet(*ids):
    pl.DataFrame({"id": ids}).write_parquet(data := io.BytesIO())
    return data.getvalue()


def ids_of(source):
    table = open_table(source, "people", ["id"], [])
    frame = table.load().frame if hasattr(table, "load") else table.frame
    return sorted(frame["id"])


@pytest.fixture(scope="module")
def endpoint():
    """Yield the address of a mock object store on loopback."""
    from moto.server import ThreadedMotoServer

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "*")
        patch.setenv("no_proxy", "*")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        yield "http://{}:{}".format(*server.get_host_and_port())
        server.stop()


class Disk:
    def __init__(self, root):
        self.root = root

    def put(self, files):
        for name, data in files.items():
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root / name).write_bytes(data)

    def at(self, path):
        return self.root / path


class Bucket:
    def __init__(self, endpoint, name):
        import boto3

        self.name = name
        self.options = KEYS | {"aws_endpoint_url": endpoint, "aws_region": "us-east-1"}
        self.client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **KEYS)
        self.client.create_bucket(Bucket=name)

    def put(self, files):
        for name, data in files.items():
            self.client.put_object(Bucket=self.name, Key=name, Body=data)

    def at(self, path):
        return {"path": f"s3://{self.name}/{path}", "storage_options": self.options}


@pytest.fixture
def bucket(endpoint, tmp_path):
    return Bucket(endpoint, tmp_path.name.replace("_", "-"))


@pytest.fixture(params=["disk", pytest.param("bucket", marks=pytest.mark.long)])
def store(request, tmp_path):
    return Disk(tmp_path) if request.param == "disk" else request.getfixturevalue("bucket")


def test_only_committed_parts_are_read(store):
    def part(job, attempt=0):
        return f"part-00000-tid-{job}-x-{attempt}-c000.snappy.parquet"

    record = {"added": [part(3)], "removed": [part(1)]}
    files = {
        part(1): parquet("overwritten"),
        part(2): parquet("unfinished"),
        part(3): parquet("committed"),
        part(3, attempt=1): parquet("retried"),
        part(4): parquet("old"),
        "_started_2": b"",
        "_started_3": b"",
        "_committed_3": json.dumps(record).encode(),
    }
    store.put({f"t/k=1/{name}": data for name, data in files.items()})
    assert ids_of(store.at("t")) == ["committed", "old"]
    store.put({"t/k=1/_committed_3": b'{"added": ['})
    with pytest.raises(InputError, match="committed parts is damaged"):
        ids_of(store.at("t"))


def test_a_folder_that_an_earlier_release_solved_is_read_as_it_was_then(tmp_path):
    Disk(tmp_path).put({"a-tid-1-.parquet": parquet("a"), "_started_1": b"", "b.csv": b"id\nb\n"})
    assert ids_of(LegacyFile(path=tmp_path)) == ["a"]


def test_a_streaming_jobs_log_is_followed(store):
    log = b'v1\n{"path": "file:///t/a.parquet", "action": "add"}'
    store.put(
        {"t/a.parquet": parquet("a"), "t/b.parquet": parquet("b"), "t/_spark_metadata/0": log}
    )
    assert ids_of(store.at("t")) == ["a"]


def test_a_job_that_is_still_writing_is_refused(store):
    store.put({"t/a.parquet": parquet("a"), "t/_temporary/0/b.parquet": parquet("b")})
    with pytest.raises(InputError, match="has not finished"):
        ids_of(store.at("t"))


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_no_piece_of_a_lakes_table_is_read_as_plain_files(log, kind, store):
    store.put({f"db/t/{log}": b"{}", "db/t/data/k=1/a.parquet": parquet("deleted")})
    for path in ("db", "db/t/data", "db/t/data/k=1", "db/t/data/k=1/a.parquet"):
        with pytest.raises(InputError, match=f"{kind}.*deleted rows"):
            ids_of(store.at(path))


def test_a_real_delta_partition_is_refused(tmp_path):
    people = pl.DataFrame({"id": ["a", "b"], "k": "1"})
    people.write_delta(tmp_path, delta_write_options={"partition_by": "k"})
    DeltaTable(tmp_path).delete("id = 'a'")
    assert ids_of(tmp_path) == ["b"]
    with pytest.raises(InputError, match="name the table's own folder"):
        ids_of(tmp_path / "k=1")


def test_a_table_among_parquet_parts_is_not_skipped(store):
    store.put({"t/a.parquet": parquet("a"), "t/README.md": b"Hello", "t/done": b""})
    assert ids_of(store.at("t")) == ["a"]
    store.put({"t/b.csv": b"id\nb\n"})
    with pytest.raises(InputError, match=r"b\.csv beside its Parquet parts"):
        ids_of(store.at("t"))


@pytest.mark.long
@pytest.mark.parametrize("prefix", ["zürich", "~ann", "a b", "50%3A", "no#1", "t.parquet"])
def test_a_prefix_may_have_any_character(prefix, bucket):
    bucket.put({f"{prefix}/": b"", f"{prefix}/a.parquet": parquet("a")})
    bucket.put({f"{prefix}/k/b.parquet": parquet("b"), f"{prefix}2/c.parquet": parquet("c")})
    assert ids_of(bucket.at(f"{prefix}/")) == ["a", "b"]
    assert ids_of(bucket.at(f"{prefix}/**/*.parquet")) == ["a", "b"]
    assert ids_of(bucket.at(f"{prefix}/*.parquet")) == ["a"]


@pytest.mark.long
def test_a_bucket_is_listed_with_the_users_profile(bucket, tmp_path, monkeypatch):
    profile = "\n".join(["[crm]", *(f"{key} = {value}" for key, value in KEYS.items())])
    (tmp_path / "credentials").write_text(profile)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "none"))
    bucket.put({"a.parquet": parquet("a")})
    bucket.options = {key: value for key, value in bucket.options.items() if key not in KEYS}
    bucket.options["aws_profile"] = "crm"
    assert ids_of(bucket.at("")) == ["a"]


def test_json_parts_may_leave_out_nulls_and_text_parts_may_not(tmp_path):
    disk = Disk(tmp_path)
    disk.put({"j/0.json": b'{"id":1}\n', "j/1.json": b'{"id":2,"p":2.5}\n', "j/2.json": b""})
    assert open_table(tmp_path / "j", "j", ["p"], []).numbers("p").to_list() == [None, 2.5]
    disk.put({"c/0.csv": b"id\n1\n", "c/1.csv": b"id,p\n2,2.5\n"})
    with pytest.raises(InputError, match=r"0\.csv has no column 'p'"):
        ids_of(tmp_path / "c")


def test_a_wanted_column_that_only_later_parts_have_is_missed(tmp_path):
    Disk(tmp_path).put({"a.parquet": parquet("a")})
    pl.DataFrame({"id": ["b"], "give": [0]}).write_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"a\.parquet has no column 'give'"):
        open_table(tmp_path, "locks", ["id", "give"], [])


@pytest.mark.long
def test_given_keys_are_the_only_credentials_that_are_looked_for(bucket, monkeypatch):
    from botocore.credentials import CredentialResolver

    bucket.put({"t/a.parquet": parquet("a")})
    searches = []
    monkeypatch.setattr(CredentialResolver, "load_credentials", searches.append)
    assert ids_of(bucket.at("t")) == ids_of(bucket.at("t/a.parquet")) == ["a"]
    assert searches == []


@pytest.mark.long
def test_a_remote_file_keeps_the_ids_that_pandas_stored_as_a_range(bucket):
    bucket.put({"a": pd.DataFrame({"p": 1}, pd.RangeIndex(10, 20, 5, name="id")).to_parquet()})
    bucket.client.put_object_acl(Bucket=bucket.name, Key="a", ACL="public-read")
    web = f"{bucket.options['aws_endpoint_url']}/{bucket.name}/a?signature=x"
    assert ids_of(bucket.at("a")) == ids_of(web) == [10, 15]


@pytest.mark.long
def test_a_remote_file_may_have_a_column_of_intervals(bucket):
    bucket.put({"t.parquet": (Path(__file__).parent / "formats/intervals.parquet").read_bytes()})
    assert len(ids_of(bucket.at("t.parquet"))) == 5000


@pytest.mark.long
def test_a_remote_file_is_measured_by_its_footer(bucket, monkeypatch):
    bucket.put({"a.parquet": parquet(*range(1000))})
    monkeypatch.setattr("earmark._io.formats.parquet.available_memory", lambda: 4000)
    with pytest.raises(InputError, match="more than the memory that is free; copy it to a disk"):
        ids_of(bucket.at("a.parquet"))


@pytest.mark.long
def test_a_campaign_is_solved_from_a_bucket_and_stores_no_key(bucket, tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", KEYS["aws_secret_access_key"])
    bucket.options |= {"aws_secret_access_key": "${SECRET}", "aws_allow_http": "true"}
    bucket.put({"people/0.parquet": parquet("a", "b"), "people/1.parquet": parquet("c")})

    def solve(path):
        campaign = earmark.Campaign(customers=bucket.at(path), id="id", actions=["x"], maximize=1)
        return earmark.solve(campaign, out=tmp_path)

    for path, customers in (("people/", 3), ("people/*.parquet", 3), ("people/0.parquet", 2)):
        assert solve(path).objective == customers
    assert not any(b"dummy" in file.read_bytes() for file in tmp_path.rglob("*.*"))
    with pytest.raises(InputError, match="customers: "):
        solve("none.parquet")


@pytest.mark.long
def test_a_prefix_reads_as_the_same_folder_does(bucket, tmp_path):
    files = {
        "zip=007/part-10.parquet": parquet("a"),
        "zip=007/part-9": parquet("b"),
        "zip=a%20b/part-0.parquet": parquet("c", "d"),
        "zip=007/_temporary/0/part-9.parquet": parquet("a", "b", "c", "d"),
        "_SUCCESS": b"done",
        "notes.txt": b"done",
    }
    Disk(tmp_path).put(files)
    bucket.put({f"nested/{name}": data for name, data in files.items()})
    local = read_table(tmp_path, "people", [], warnings := [])
    assert local.frame["zip"].unique().sort().to_list() == ["007", "a b"]
    for path in ("nested/", "nested"):
        remote = read_table(bucket.at(path), tmp_path.name, [], same := [])
        assert_frame_equal(remote.frame, local.frame)
        assert same == warnings and "notes.txt" in same[0]
