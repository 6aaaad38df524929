"""One customer from plain values gets just what the same customer gets in a table."""

import ctypes
import datetime
import os
import pickle
import signal
import sys
import traceback
import zoneinfo
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import earmark
from earmark import Campaign, Conflict, Contact, InputError, Requires, Volume
from earmark._campaign.data.customers.ids import hash_id, hash_ids
from earmark._io.labels.index import LabelIndex
from earmark._io.labels.normal_forms import canonical_forms, loose_forms
from earmark._io.labels.single import GivenLabel, LabelFinder, canonical_form, loose_form
from earmark._io.labels.spelling import Spelling
from earmark._runtime import processes

from support.crossing import World
from support.long_calendars import long_calendar
from support.seeds import mostly_long

LABELS = st.text(
    " \t\u00a0\u200b-_.019aAzZßéÉe\u0301Ｈ#", min_size=1, max_size=7
) | st.sampled_from(
    ["TRUE", "False", "007", "-0.50", "1.000", "12.00", "a-b-c", "-9223372036854775808", "9" * 19]
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(LABELS, min_size=1, max_size=10))
def test_a_label_alone_has_the_forms_and_the_hash_that_it_has_in_a_column(labels):
    column = pl.Series(labels)
    assert list(map(canonical_form, labels)) == canonical_forms(column).to_list()
    assert list(map(loose_form, labels)) == loose_forms(column).to_list()
    assert [hash_id(label, 3)[0] for label in labels] == hash_ids(column, 3).tolist()


def or_refused(function, *arguments, **keywords):
    try:
        return function(*arguments, **keywords)
    except InputError:
        return REFUSED


REFUSED = "refused"
SPELLINGS = st.sampled_from(
    ["7", "07", "7.0", "ab", "AB", " ab", "a-b", "yes", "Y", "1", "true", "N"]
)


@pytest.mark.long
@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    known=st.lists(SPELLINGS, max_size=3, unique=True),
    label=SPELLINGS,
    spelling=st.builds(
        Spelling, st.just("c"), st.sampled_from([None, "exact", "loose"]), st.booleans()
    ),
    numeric=st.booleans(),
)
def test_a_label_alone_is_found_as_it_is_in_a_column(known, label, spelling, numeric):
    index = LabelIndex.of(known, spelling)

    def in_a_column():
        found = index.find(pl.Series([label]), "", numeric)
        return index.at(found.position)[0], len(found.matches.warnings("", spelling))

    def alone():
        warnings = []
        return LabelFinder(known, spelling).find(GivenLabel(label, numeric, ""), warnings), len(
            warnings
        )

    assert or_refused(alone) == or_refused(in_a_column)


def in_a_table(result, customers, **tables):
    listed = result.decide(customers, **tables, limits="ignore")
    if result.summary["shape"] == "wide":
        return [action for action in listed.columns[1:] if listed[0, action]]
    return listed[:, 1].to_list()


def assert_alone_as_in_a_table(result, customers, scores=None, history=None):
    for row, customer in enumerate(customers.to_dicts()):
        theirs = None if scores is None else scores.filter(id=customer["id"])
        tables = {"scores": theirs, "history": history}
        expected = in_a_table(result, customers[row], **tables)
        assert result.decide(customer, **tables, limits="ignore") == expected


@pytest.mark.parametrize(
    "features",
    [
        "households history holdout long soft time",
        "bundles holdout soft",
        "bundles long",
        "history",
    ],
)
@pytest.mark.long
def test_one_customer_gets_the_tables_decision_in_the_feature_matrix(features):
    world = World(frozenset(features.split()))
    tables = World(world.features, seed=1).tables
    result = earmark.solve(world.campaign)
    assert_alone_as_in_a_table(result, tables.pop("customers")[:25], **tables)


@pytest.mark.parametrize("seed", mostly_long([2, 5, 6, 9, 10, 11, 13, 19], quick=1))
def test_long_calendars_with_history(seed):
    campaign = long_calendar(seed)
    history = campaign.history.join(campaign.customers["id", "home"], on="id")
    rescored = campaign.scores.with_columns(pl.col("profit").reverse())
    assert_alone_as_in_a_table(earmark.solve(campaign), campaign.customers, rescored, history)


def people(seed, count):
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "id": [f"c{seed}-{k}" for k in range(count)],
            "tags": rng.choice(["a;b", "b", "c", "a, c"], count),
            "joined": [datetime.date(2026, 1, 1) + datetime.timedelta(k) for k in range(count)],
            "stop": rng.choice(["yes", "no"], count),
            "zone": rng.choice(["n", "s", "Zürich"], count),
            "most": rng.integers(3, size=count),
            "x": rng.integers(4, size=count),
            "y": rng.integers(4, size=count),
        }
    )


RULES = {
    "volume": [
        Volume(where={"tags": {"has": "a"}}, actions=["x"], max=20),
        Volume(where={"joined": {"to": datetime.date(2026, 1, 20)}, "zone": {"not": "n"}}, max=5),
        Volume(where={"stop": "yes"}, actions=["y"], max=0),
        Volume(per="zone", max="60%"),
    ],
    "spelling": {"tags": "loose"},
}


def solved(**keys):
    base = {"id": "id", "actions": ["x", "y"], "maximize": "{action}", "max_actions": 2}
    return earmark.solve(Campaign(customers=people(0, 300), **base | RULES | keys))


@pytest.mark.long
@pytest.mark.parametrize(
    "keys",
    [
        {"holdout": "30%", "seed": "2027-03"},
        {"personalize_by": "zone"},
        {"contact": Contact(max="most")},
    ],
)
def test_every_kind_of_test_and_tied_scores(keys):
    new = people(1, 40).with_columns(stop=pl.col("stop").replace("yes", "Yes"))
    assert_alone_as_in_a_table(solved(**keys), new)


@pytest.fixture(scope="module")
def with_holdout():
    return solved(holdout="30%", seed=0)


CUSTOMER = {
    "id": "new",
    "tags": "b",
    "joined": "2026-01-20",
    "stop": "no",
    "zone": "s",
    "x": 9,
    "y": 9,
}
AS_SERVICES_SEND = {
    "id": [7, np.int64(8), 9.0, Decimal(10), " c0-1 ", "C0-2", "c0-3", None, 1e16, "6.27598E+15"],
    "x": [
        *("9.125", " 1e1 ", "-.5", "", "NA", "\\N", "a lot", "inf", 1e101),
        *(np.float32(8.5), np.int8(9), Decimal("9.5"), True, np.True_, None, np.nan),
    ],
    "joined": [
        *(datetime.date(2026, 1, 21), datetime.datetime(2026, 1, 20, 23, 59), 20260121),
        *("2026-01-20T23:30:00Z", "2026-01-21 00:30+09:00", "2026-02-30", None),
    ],
    "stop": [True, np.False_, 1, 0.0, "Y", "TRUE", " no", "maybe", None, "\\N"],
    "zone": ["S", "Zu\u0308rich", "west", "NULL", None],
    "tags": [["b", "a"], "A", "b, a", '["a"]', "ab", None, []],
}


@pytest.mark.parametrize("name", mostly_long(AS_SERVICES_SEND, quick=1))
def test_values_as_services_send_them(name, with_holdout):
    for value in AS_SERVICES_SEND[name]:
        customer = CUSTOMER | {name: value}
        table = pl.DataFrame({name: [value] for name, value in customer.items()})
        expected = or_refused(in_a_table, with_holdout, table)
        assert or_refused(with_holdout.decide, customer, limits="ignore") == expected, value


def test_the_scalars_of_pandas_and_numpy(with_holdout):
    def decided(**fields):
        return or_refused(with_holdout.decide, CUSTOMER | fields, limits="ignore")

    assert decided(x=pd.NA) == decided(x=Decimal("NaN")) == decided(x=None) != decided()
    for day in ("2026-01-20", "2026-01-21"):
        assert decided(joined=pd.Timestamp(day)) == decided(joined=day) != REFUSED
        assert decided(joined=np.datetime64(f"{day}T10:00", "ns")) == decided(joined=day)
    assert decided(joined=pd.NaT) == decided(stop=pd.NA) == decided(x=10**400) == REFUSED


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"x": "1,5"}, "column 'x': '1,5' is not a number like 1234.5"),
        ({"joined": "03/04/2026"}, "column 'joined': '03/04/2026' is not a date like"),
        ({"stop": "maybe"}, "column 'stop': the solve never met 'maybe'"),
        ({"zone": None}, "column 'zone': blank, but rule .* needs it"),
        ({"zone": {"a": 1}}, "column 'zone': .* cannot be a label"),
        ({"id": "\ud800"}, "no text"),
    ],
)
def test_a_value_in_doubt_is_refused_by_name(fields, message, with_holdout):
    with pytest.raises(InputError, match=message):
        with_holdout.decide(CUSTOMER | fields, limits="ignore")


def test_a_held_out_customer_stays_so_in_any_spelling(with_holdout):
    held_out = with_holdout.holdout["id"][:10]
    for id in held_out:
        assert with_holdout.decide(CUSTOMER | {"id": f"{id} ", "zone": None}, limits="ignore") == []
        with pytest.warns(UserWarning, match="two spellings of one label"):
            assert with_holdout.decide(CUSTOMER | {"id": id.upper()}, limits="ignore") == []


CATALOG = pl.DataFrame(
    {
        "action": ["news", "offer", "call", "complaint", "welcome"],
        "channel": ["email", "email", "phone", "inbound", "email"],
        "day": ["2027-03-10", "2027-03-12", "2027-03-11", "2027-03-08", "2027-03-01"],
        "cost": [1.0, 1.0, 3.0, 0.0, 1.0],
    }
)
TOKYO = zoneinfo.ZoneInfo("Asia/Tokyo")
HISTORIES = [
    {"channel": "email", "day": "2027-03-08"},
    {"channel": "E-mail", "day": datetime.date(2027, 3, 7)},
    {"channel": "fax", "day": "2027-03-09"},
    {"channel": "email", "day": "2027-03-07T20:00:00Z"},
    {"channel": "email", "day": "2027-03-07 20:00 America/Chicago"},
    {"channel": "email", "day": "2027-03-08T01:00:00+12:00"},
    {"channel": "email", "day": "2027-01-07T20:00:00Z"},
    {"channel": "email", "day": datetime.datetime(2027, 3, 8, 1, tzinfo=TOKYO)},
    {"channel": "email", "day": None},
    {"action": "complaint", "day": "2027-03-10"},
    {"action": "complaint"},
    {"action": "welcome", "day": "2027-03-05", "cost": 2.5},
    {"action": "news"},
    {"action": "welcome", "sent": "2027-03-09"},
    {"action": "news", "day": "2027-03-09", "id": "1002", "home": "h1"},
    {"action": "news", "day": "2027-03-09", "id": "1002", "home": "h2"},
    {"action": "news", "day": "2027-03-09", "id": "1002"},
    {"action": "news", "day": "2027-03-09", "id": "C-1001", "home": "h2"},
    {"action": "news", "day": "2027-03-09", "id": 1001.0},
]


@pytest.mark.parametrize(
    "rules",
    mostly_long(
        [
            {"contact": Contact(per=["home", "channel"], max=1, days=3)},
            {"contact": Contact(per=["home", "channel"], max=1, days=3), "time_zone": "Asia/Tokyo"},
            {"contact": Contact(of="cost", actions={"cost": {"from": 1}}, max=5, period="week")},
            {
                "conflict": Conflict(
                    first={"channel": "inbound"}, then=["news"], days=3, may_be_empty=True
                )
            },
            {
                "requires": Requires(
                    actions=["call"], needs={"action": "welcome"}, days=7, may_be_empty=True
                )
            },
        ],
        quick=1,
    ),
    ids=["household", "zone", "spending", "conflict", "requires"],
)
def test_a_history_counts_or_is_refused_as_in_a_table(rules):
    customer = {"id": "1001", "home": "h1", "news": 3.0, "offer": 2.0, "call": 1.0}
    table = pl.DataFrame([customer])
    keys = {"id": "id", "day": "day", "maximize": "{action}", "max_actions": "any"} | rules
    planned = ["news", "offer", "call"]
    result = earmark.solve(Campaign(customers=table, catalog=CATALOG, actions=planned, **keys))
    answers = []
    for row in HISTORIES:
        history = [{"id": "1001"} | row]
        expected = or_refused(in_a_table, result, table, history=pl.DataFrame(history))
        for given_as in (list, pl.DataFrame, pd.DataFrame):
            answer = or_refused(result.decide, customer, history=given_as(history), limits="ignore")
            assert answer == expected, row
        answers.append(str(expected))
    assert len(set(answers)) > 2


def test_small_tables_in_odd_shapes():
    world = World(frozenset(["households", "history", "long"]))
    result = earmark.solve(world.campaign)
    customer = world.people.row(0, named=True) | {"opted_out": "no"}

    def decided(scores, history=(), **fields):
        return result.decide(customer | fields, scores=scores, history=history, limits="ignore")

    letter = [{"action": "letter", "p": 9.0}]
    assert decided(letter) == decided([{"action": " letter", "P": "9"}]) == ["letter"]
    assert decided(None, **letter[0]) == ["letter"]
    assert decided([]) == []
    assert decided(letter, [{"channel": "mail", "day": "2027-04-01"}]) == []
    refused = {
        "scores: its columns differ": {"action": ["letter", "news"], "p": [1.0]},
        "scores, row 2: action 'letter' appears a second time": letter * 2,
        "'someone' is not the customer": [letter[0] | {"id": "someone"}],
        "give `scores` as a list of dicts or as a frame": "scores.csv",
    }
    for message, scores in refused.items():
        with pytest.raises(InputError, match=message):
            decided(scores)
    with pytest.raises(InputError, match="'unknown' would join strangers"):
        decided(letter, home="unknown")


def in_a_fork_without_hooks(function):
    """Fork as uWSGI does, and return what the function returns in the child."""
    reading, writing = os.pipe()
    if (child := ctypes.PyDLL(None).fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(120)
            os.write(writing, pickle.dumps(function()))
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        reply = pipe.read()
    os.waitpid(child, 0)
    return pickle.loads(reply)


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="it forks through the C library")
def test_a_forked_worker_needs_neither_polars_nor_fork_hooks(tmp_path):
    world = World(frozenset(["history", "holdout", "long", "columns", "locks"]))
    just_solved = earmark.solve(world.campaign, out=tmp_path / "out")
    scores = world.tables["scores"]
    requests = [
        (customer, {"scores": scores.filter(id=customer["id"]).to_dicts(), "history": []})
        for customer in world.people[:40].to_dicts()
    ]
    result = earmark.load(tmp_path / "out")
    live = result.live(tmp_path / "state.sqlite")

    def decided(result):
        return [result.decide(customer, **more, limits="ignore") for customer, more in requests]

    def serve():
        def refuse_polars(frame, event, _):
            assert event != "call" or not frame.f_globals.get("__name__", "").startswith("polars")

        processes._in_fresh_interpreter = None
        sys.setprofile(refuse_polars)
        return decided(result), [live.decide(customer, **more) for customer, more in requests]

    without_state, with_state = in_a_fork_without_hooks(serve)
    assert without_state == decided(result) and any(without_state) and any(with_state)
    # What does need Polars goes to another process.
    assert in_a_fork_without_hooks(lambda: just_solved.why("C001")) == result.why("C001")
