"""Databases, Delta tables and an object store, all on this machine."""

import io
import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import polars as pl
import pytest
import sqlalchemy as sql
from deltalake import DeltaTable

import earmark
from earmark import InputError

PEOPLE = pl.DataFrame({"id": ["a", "b", "c", "d"], "p": [7.5, 1.25, 4.0, None]})
ODD = 'list"; drop table people; --%s :x'


def campaign(customers, actions=("x",)):
    rule = earmark.Volume(max=2)
    return earmark.Campaign(
        customers=customers, id="id", actions=actions, maximize="p", volume=rule
    )


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path, monkeypatch):
    url = os.environ.get("EARMARK_TEST_POSTGRES")
    if request.param == "sqlite":
        url = f"sqlite:///{tmp_path}/crm.db"
    elif not url:
        pytest.skip("no PostgreSQL: set EARMARK_TEST_POSTGRES to a scratch database's URL")
    monkeypatch.setenv("WAREHOUSE", url)
    return sql.create_engine(url, poolclass=sql.NullPool)


def test_from_a_database_and_back(database, monkeypatch):
    with database.begin() as connection:
        connection.exec_driver_sql("drop table if exists people")
        connection.exec_driver_sql("create table people (id text, p numeric)")
        connection.execute(sql.text("insert into people values (:id, :p)"), PEOPLE.to_dicts())
    query = {
        "database": "${WAREHOUSE}",
        "query": "select * from people where id not like '%:z' order by id",
    }
    result = earmark.solve(campaign(query, ["50% off"]))
    assert (result.objective, result.warnings) == (11.5, [])

    def stored():
        with database.connect() as connection:
            table = sql.Table(ODD, sql.MetaData(), autoload_with=connection)
            return sorted(map(tuple, connection.execute(table.select())))

    result.to_database("${WAREHOUSE}", ODD, replace=True)
    assert stored() == result.assignment.rows()
    other = earmark.solve(campaign(PEOPLE[:1]))
    with pytest.raises(InputError, match="exists"):
        other.to_database("${WAREHOUSE}", ODD)
    with monkeypatch.context() as patch, pytest.raises(InputError):
        patch.setattr(pl.DataFrame, "to_dicts", lambda _: 1 / 0)  # after the old table is dropped
        other.to_database("${WAREHOUSE}", ODD, replace=True)
    assert stored() == result.assignment.rows()
    with pytest.raises(InputError, match="customers: "):
        earmark.solve(campaign(query | {"query": "delete from people"}))
    assert earmark.solve(campaign(query)).objective == 11.5


def test_the_command_reads_and_writes_sqlite_beside_the_campaign(tmp_path):
    with closing(sqlite3.connect(tmp_path / "crm.db")) as connection:
        PEOPLE.to_pandas().to_sql("people", connection)
    (tmp_path / "c.toml").write_text(
        'customers = { database = "sqlite:///crm.db", query = "select * from people" }\n'
        'id = "id"\nactions = ["x"]\nmaximize = "p"\n'
    )
    command = [
        sys.executable,
        "-m",
        "earmark",
        "solve",
        tmp_path / "c.toml",
        "--out",
        tmp_path / "o",
    ]
    command += ["--to-database", f"sqlite:///{tmp_path}/crm.db", "--to-table", "sent"]
    assert [subprocess.run(command, capture_output=True).returncode for _ in range(2)] == [0, 2]
    with closing(sqlite3.connect(tmp_path / "crm.db")) as connection:
        assert connection.execute("select sum(x) from sent").fetchone() == (3,)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://ann:hunter2@/crm?host={folder}",
        "postgresql://ann:${{PASSWORD}}@/crm?host={folder}",
        "nosuch://ann:hunter2@/crm",
        "ann:hunter2@ no address",
    ],
)
def test_no_password_in_any_message(url, tmp_path, monkeypatch):
    monkeypatch.setenv("PASSWORD", "a@/hunter2")
    asked = campaign(earmark.Query(database=url.format(folder=tmp_path), query="select 1"))
    with pytest.raises(InputError) as fault:
        earmark.solve(asked)
    assert "hunter2" not in f"{fault.value} {asked!r} {fault.value.__context__}"


def test_a_missing_extra_or_variable_is_named(monkeypatch):
    asked = campaign({"database": "${NOT_SET}", "query": "select 1"})
    with pytest.raises(InputError, match="NOT_SET is not set"):
        earmark.solve(asked)
    monkeypatch.setitem(sys.modules, "sqlalchemy", None)
    with pytest.raises(InputError, match=r"earmark\[database\]"):
        earmark.solve(asked)


def test_a_delta_table_without_its_deleted_rows(tmp_path):
    PEOPLE.write_delta(tmp_path)
    DeltaTable(tmp_path).delete("id = 'a'")
    assert earmark.solve(campaign(tmp_path)).assignment["id"].to_list() == ["b", "c", "d"]


def test_parquet_in_an_object_store(monkeypatch, tmp_path):
    import boto3
    from moto.server import ThreadedMotoServer

    for name, value in {
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "*",
        "no_proxy": "*",
        "SECRET": "dummy-secret",
    }.items():
        monkeypatch.setenv(name, value)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = "http://{}:{}".format(*server.get_host_and_port())
        keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "${SECRET}"}
        client = boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys)
        client.create_bucket(Bucket="lake")
        for k, part in enumerate(PEOPLE.iter_slices(2)):
            part.write_parquet(data := io.BytesIO())
            client.put_object(Bucket="lake", Key=f"people/{k}.parquet", Body=data.getvalue())
        options = keys | {
            "aws_endpoint_url": endpoint,
            "aws_region": "us-east-1",
            "aws_allow_http": "true",
        }
        for path, best in (("people/", 11.5), ("people/0.parquet", 8.75)):
            source = {"path": f"s3://lake/{path}", "storage_options": options}
            assert earmark.solve(campaign(source), out=tmp_path).objective == best
        assert not any(b"dummy" in file.read_bytes() for file in tmp_path.rglob("*.*"))
        with pytest.raises(InputError, match="customers: "):
            earmark.solve(campaign(source | {"path": "s3://lake/none.parquet"}))
    finally:
        server.stop()
