"""Live decisions pass no limit, whoever shares the state and however a process ends."""

import json
import multiprocessing
import pickle
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import earmark
from earmark import Campaign, Conflict, Contact, InputError, Similarity, SolverError, Volume
from earmark._serving.decider import LiveDecider
from earmark._serving.live.session import LiveSettings

from support.seeds import mostly_long

STOCK = Volume(name="stock", actions=["gift"], max=150)
BUDGET = Volume(name="budget", of="cost", max=700)


def people(seed, count=2000, lift=1.0):
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "id": np.arange(count) + seed * 10**6,
            "home": rng.integers(count // 2, size=count),
            "zone": rng.choice(["n", "s"], count),
            "cost": rng.integers(20, 200, count) / 100,
            "card": lift * rng.normal(1, 1, count),
            "gift": lift * rng.normal(1, 2, count),
        }
    )


def campaign(customers, **keys):
    base = {
        "id": "id",
        "actions": ["card", "gift"],
        "maximize": "{action}",
        "volume": [STOCK, BUDGET],
    }
    return Campaign(customers=customers, **base | keys)


def solved(out=None, **keys):
    return earmark.solve(campaign(people(0), **keys), out=out)


def served(live, customers):
    """Decide for the customers in turn, and add a column `got_{action}` for each action."""
    answers = [live.decide(customer) for customer in customers.to_dicts()]
    got = {
        f"got_{action}": [int(action in answer) for answer in answers]
        for action in ("card", "gift")
    }
    return customers.hstack(pl.DataFrame(got))


def total(frame, expression):
    return frame.select(expression.sum()).item()


CONTACTS = pl.col("got_card") + pl.col("got_gift")
EARNED = pl.col("got_card") * pl.col("card") + pl.col("got_gift") * pl.col("gift")


@pytest.mark.parametrize("lift", mostly_long([0.6, 1.0, 2.5], quick=1))
@pytest.mark.parametrize("most", mostly_long([1, 2], quick=1))
def test_the_limits_last_until_the_last_arrivals_and_are_used_up(lift, most, tmp_path):
    new = people(1, lift=lift)
    live = solved(max_actions=most).live(tmp_path / "state.sqlite")
    sent = served(live, new)
    gifts = sent["got_gift"].sum()
    spent = total(sent, CONTACTS * pl.col("cost"))
    assert 140 <= gifts <= 150 and 680 <= spent <= 700 + 1e-9
    assert total(sent, EARNED) > 0.96 * earmark.solve(campaign(new, max_actions=most)).objective
    assert live.used.drop("price").rows() == [
        ("stock", "all", None, gifts, None, 150),
        ("budget", "all", None, pytest.approx(spent), None, 700),
    ]


@pytest.mark.long
def test_a_share_is_of_the_arrivals_and_a_number_is_as_written(tmp_path):
    rules = [Volume(actions=["card"], max="10%"), Volume(actions=["gift"], per="zone", max=40)]
    live = solved(volume=rules).live(tmp_path / "state.sqlite", arrivals=500)
    new = people(1, 700).with_columns(zone=pl.col("zone").replace("s", "moon"))
    with pytest.warns(UserWarning, match="never saw zone moon"):
        sent = served(live, new)
    assert sent["got_card"].sum() == 50
    assert dict(sent.group_by("zone").agg(pl.col("got_gift").sum()).rows()) == {"n": 40, "moon": 40}


@pytest.mark.long
@pytest.mark.parametrize(
    ("rule", "value", "most"),
    [
        (
            Volume(actions=["gift"], max="20%", of_sent=True),
            pl.col("got_gift").cum_sum() / CONTACTS.cum_sum(),
            0.2,
        ),
        (
            Volume(of="cost", over=1, max=0.8),
            (CONTACTS * pl.col("cost")).cum_sum() / CONTACTS.cum_sum(),
            0.8,
        ),
        (
            Volume(of="cost", average=True, max=0.3),
            (CONTACTS * pl.col("cost")).cum_sum() / 2000,
            0.3,
        ),
    ],
    ids=["of sent", "ratio", "average"],
)
def test_a_ratio_holds_at_every_moment(rule, value, most, tmp_path):
    new = people(1).with_columns(pl.col("gift") * 2)
    sent = served(solved(volume=rule).live(tmp_path / "state.sqlite"), new)
    values = sent.select(value).to_series().drop_nans()
    assert values.max() <= most + 1e-9 and values[-1] > 0.95 * most
    assert total(sent, EARNED) > 0.93 * earmark.solve(campaign(new, volume=rule)).objective


@pytest.mark.parametrize("keys", [{"per": "zone"}, {"where": {"zone": "n"}}], ids=str)
def test_a_segments_share_holds_however_few_of_it_come(keys, tmp_path):
    live = solved(volume=Volume(max="30%", **keys)).live(tmp_path / "state.sqlite")
    sent = served(live, people(1, 400, lift=3).sort("zone")).filter(zone="n")
    share_so_far = sent.select(CONTACTS.cum_sum() / pl.int_range(1, pl.len() + 1)).to_series()
    assert share_so_far.max() <= 0.3 + 1e-9 and share_so_far[-1] > 0.25


@pytest.mark.long
def test_minima_and_similarity_are_steered_toward(tmp_path):
    keys = {
        "volume": Volume(actions=["card"], min="45%"),
        "similarity": Similarity(between="zone", actions=["gift"], ratio=1.1),
    }
    new = people(1).with_columns(pl.col("card") - 1, pl.col("gift") + 2 * (pl.col("zone") == "n"))
    result = solved(**keys)
    sent = served(result.live(tmp_path / "state.sqlite"), new)
    rates = sent.group_by("zone").agg(pl.col("got_gift").mean())["got_gift"]
    assert sent["got_card"].mean() > 0.44 and rates.max() / rates.min() < 1.25


@pytest.mark.long
def test_a_soft_maximum_is_passed_only_where_that_pays(tmp_path):
    new = people(1, lift=3)
    rule = STOCK.replace(penalty=4.0)
    sent = served(solved(volume=rule).live(tmp_path / "state.sqlite"), new)
    earned = total(sent, EARNED) - 4.0 * (sent["got_gift"].sum() - 150)
    assert earned > 0.98 * earmark.solve(campaign(new, volume=rule)).objective


def test_a_hard_maximum_comes_before_min_actions(tmp_path):
    live = solved(min_actions=1, volume=Volume(max="100%")).live(
        tmp_path / "state.sqlite", arrivals=3
    )
    with pytest.warns(UserWarning, match="less than `min_actions`"):
        assert served(live, people(1, 5)).select(CONTACTS).to_series().to_list() == [1, 1, 1, 0, 0]


@pytest.mark.long
def test_a_household_is_remembered(state):
    keys = {
        "contact": Contact(per="home", of="cost", max=2.5),
        "conflict": Conflict(per="home", first="card", then="gift"),
    }
    result = solved(volume=[], **keys)
    new = people(1, 300).with_columns(home="h" + pl.col("home").cast(str))
    respelt = new[150:].with_columns(pl.col("home").str.to_uppercase())
    sent = pl.concat([served(result.live(state), new[:150]), served(result.live(state), respelt)])
    homes = sent.group_by(pl.col("home").str.to_lowercase()).agg(
        pl.col("^got_.*$").sum(), spent=(CONTACTS * pl.col("cost")).sum()
    )
    assert homes["spent"].max() <= 2.5 and homes["got_card"].max() > 1
    assert (homes["got_card"] * homes["got_gift"]).max() == 0


def test_an_id_counts_once_and_a_restart_goes_on(state, tmp_path):
    result = solved(tmp_path / "out", holdout="10%", seed=0)
    new = people(1, 300)
    unbroken = result.live(tmp_path / "unbroken.sqlite", arrivals=400)
    expected = served(unbroken, new)
    with_snapshots = LiveDecider(result._decider, state, 400, LiveSettings(entries_per_snapshot=70))
    first = served(earmark.Live(with_snapshots), new[:200])
    restarted = earmark.load(tmp_path / "out").live(state)
    rescored = new[:200].with_columns(id=pl.col("id").cast(str), card=-1.0, gift=50.0)
    assert_frame_equal(
        served(restarted, rescored)["got_card", "got_gift"], first["got_card", "got_gift"]
    )
    assert_frame_equal(pl.concat([first, served(restarted, new[200:])]), expected)
    assert_frame_equal(pickle.loads(pickle.dumps(restarted)).used, unbroken.used)


@pytest.mark.long
def test_a_batch_goes_through_the_same_state(state, tmp_path):
    result = solved(holdout="10%", seed=0, contact=Contact(per="home", max=1))
    new = people(1, 500)
    one_by_one = served(result.live(tmp_path / "single.sqlite", arrivals=500), new)
    served(result.live(state, arrivals=500), new[:50])
    applied = earmark.apply(result, customers=new, live=state, out=tmp_path / "next")
    assert applied.assignment.rows() == one_by_one["id", "got_card", "got_gift"].rows()
    assert applied.objective == pytest.approx(total(one_by_one, EARNED)) and not applied.warnings
    assert result.live(state).used["used"][0] == one_by_one["got_gift"].sum()


def test_states_that_are_refused(state, tmp_path):
    solved().live(state, arrivals=100)
    with pytest.raises(InputError, match="the state of other prices"):
        solved(volume=STOCK.replace(max=151)).live(state)
    with pytest.raises(InputError, match="expects 100 arrivals, not 200"):
        solved().live(state, arrivals=200)


def test_files_and_addresses_that_are_refused(tmp_path):
    result = solved()
    (notes := tmp_path / "notes.txt").write_text("not a database " * 100)
    with pytest.raises(InputError, match="not a database"):
        result.live(notes)
    assert notes.read_text() == "not a database " * 100
    with pytest.raises(InputError, match="SQLite file or a PostgreSQL URL") as refusal:
        result.live("mysql://uma:tiger42@127.0.0.1/crm")
    assert "tiger42" not in str(refusal.value)
    result.live(tmp_path / "state.sqlite")
    with sqlite3.connect(tmp_path / "state.sqlite") as connection:
        connection.execute("UPDATE earmark_live SET format_version = 99")
    with pytest.raises(InputError, match="later Earmark"):
        result.live(tmp_path / "state.sqlite")


@pytest.mark.long
def test_a_full_disk_gives_no_answer_and_loses_nothing(tmp_path):
    live = solved().live(tmp_path / "state.sqlite")
    connection = live._decider.session._log._connection._connection
    [(pages,)] = connection.execute("PRAGMA page_count")
    connection.execute(f"PRAGMA max_page_count = {pages}")
    answers = []
    with pytest.raises(SolverError, match="disk is full"):
        for customer in people(1).to_dicts():
            answers.append(live.decide(customer))
    assert answers and live.used["used"][0] == answers.count(["gift"])
    assert served(live, people(1))["got_gift"].sum() <= 150


@pytest.mark.long
def test_threads_that_share_a_state_pass_no_limit(state):
    live = solved().live(state, arrivals=600)
    customers = people(1, 600, lift=3).to_dicts()
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(live.decide, customers * 2))
    assert answers[:600] == answers[600:]
    assert answers[:600].count(["gift"]) == live.used["used"][0] <= 150


WORKER = """
import json, sys, earmark
live = earmark.load(sys.argv[1]).live(sys.argv[2], arrivals=900)
for customer in json.load(open(sys.argv[3])):
    print(json.dumps([customer["id"], live.decide(customer)]), flush=True)
"""


@pytest.mark.long
def test_processes_pass_no_limit_though_one_is_killed(state, tmp_path):
    result = solved(tmp_path / "out")
    new = people(1, 900, lift=3)
    workers = []
    for number in range(3):
        order = new.sample(fraction=1, shuffle=True, seed=number)
        (path := tmp_path / f"{number}.json").write_text(json.dumps(order.to_dicts()))
        command = [sys.executable, "-c", WORKER, tmp_path / "out", state, path]
        workers.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    lines = [workers[0].stdout.readline() for _ in range(30)]
    workers[0].kill()
    lines += [line for worker in workers for line in worker.stdout]
    assert [worker.wait() for worker in workers[1:]] == [0, 0]
    assert workers[0].wait() in (-signal.SIGKILL, 0)

    answers = {(id, tuple(actions)) for id, actions in map(json.loads, lines)}
    assert len(answers) == 900
    gifts = sum(actions == ("gift",) for _, actions in answers)
    assert 140 <= gifts == result.live(state).used["used"][0] <= 150


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*fork")
def test_workers_forked_from_one_that_has_it_open(state):
    live = solved().live(state, arrivals=400)
    customers = people(1, 400, lift=3).to_dicts()
    live.decide(customers[0])

    def serve(some):
        for customer in some:
            live.decide(customer)
        assert live.used["used"][0] <= 150

    fork = multiprocessing.get_context("fork")
    workers = [fork.Process(target=serve, args=[customers[k::2]]) for k in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(300)
        worker.kill()
    assert [worker.exitcode for worker in workers] == [0, 0]
    used = live.used["used"][0]
    assert [live.decide(customer) for customer in customers].count(["gift"]) == used > 100


def test_bounds_from_columns_and_tables_and_what_the_history_left(tmp_path):
    customers = people(0).with_columns(room=pl.col("zone").replace_strict({"n": 30, "s": 20}))
    volume = [
        Volume(name="column", per="zone", actions=["gift"], max="room"),
        Volume(
            name="table",
            per="zone",
            actions=["card"],
            bounds=pl.DataFrame({"zone": ["n", "s"], "max": ["10%", "70"]}),
        ),
        Volume(name="in all", max=250, count_history=True),
    ]
    history = pl.DataFrame({"id": range(100)})
    earmark.solve(campaign(customers, volume=volume, history=history), out=tmp_path / "out")
    live = earmark.load(tmp_path / "out").live(tmp_path / "state.sqlite", arrivals=1000)
    with pytest.warns(UserWarning, match="never saw"):
        live.decide(people(1).row(0, named=True) | {"zone": "w"})
    in_north = (customers["zone"] == "n").sum()
    assert live.used["max"].to_list() == pytest.approx([30, 20, 20, in_north / 20, 70, 70, 150])
