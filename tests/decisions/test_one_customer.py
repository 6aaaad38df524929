"""One customer from plain values gets just what the same customer gets in a table."""

import datetime
import multiprocessing
import warnings

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import earmark
from earmark import Campaign, Contact, InputError, Volume
from earmark._arrivals import desk
from earmark._data.ids import hash_id, hash_ids
from earmark._tables.identity import keys, outlines
from earmark._tables.identity_of_one import key_of, outline_of

from support.crossing import World
from support.long_calendars import long_calendar

LABELS = st.text(
    " \t\u00a0\u200b-_.019aAzZßéÉe\u0301Ｈ#", min_size=1, max_size=7
) | st.sampled_from(
    ["TRUE", "False", "007", "-0.50", "1.000", "12.00", "a-b-c", "-9223372036854775808", "9" * 19]
)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(LABELS, min_size=1, max_size=10))
def test_a_label_alone_has_the_forms_and_the_hash_that_it_has_in_a_column(labels):
    column = pl.Series(labels)
    assert list(map(key_of, labels)) == keys(column).to_list()
    assert list(map(outline_of, labels)) == outlines(column).to_list()
    assert [hash_id(label, 3)[0] for label in labels] == hash_ids(column, 3).tolist()


@pytest.fixture
def plain_only(monkeypatch):
    def refuse(stored, tables):
        pytest.fail("the plain reader passed this customer on")

    monkeypatch.setattr(desk, "_from_tables", refuse)


def assert_alone_as_in_a_table(result, customers, scores=None, history=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for customer in customers.to_dicts():
            theirs = None if scores is None else scores.filter(id=customer["id"])
            tables = {"scores": theirs, "history": history}
            listed = result.decide(pl.DataFrame([customer], customers.schema), **tables)
            if result.summary["shape"] == "wide":
                expected = [action for action in listed.columns[1:] if listed[0, action]]
            else:
                expected = listed[:, 1].to_list()
            assert result.decide(customer, **tables) == expected


@pytest.mark.parametrize(
    "features",
    [
        "households history holdout long soft time",
        "bundles holdout soft",
        "bundles long",
        "history",
    ],
)
def test_the_crossed_features(features, plain_only):
    world = World(frozenset(features.split()))
    tables = World(world.features, seed=1).tables
    result = earmark.solve(world.campaign)
    assert_alone_as_in_a_table(result, tables.pop("customers")[:25], **tables)


@pytest.mark.parametrize("seed", [2, 5, 6, 9, 10, 11, 13, 19])
def test_long_calendars_with_history(seed, plain_only):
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


@pytest.mark.parametrize(
    "keys", [{"holdout": "30%"}, {"personalize_by": "zone"}, {"contact": Contact(max="most")}]
)
def test_every_kind_of_test_and_tied_scores(keys, plain_only):
    new = people(1, 40).with_columns(stop=pl.col("stop").replace("yes", "Yes"))
    assert_alone_as_in_a_table(solved(**keys), new)


def test_what_is_in_doubt_goes_to_the_tables_reader():
    result = solved(holdout="30%")
    held_out = people(0, 300).filter(id=result.holdout["id"][0]).row(0, named=True)
    with pytest.warns(UserWarning, match="differ only by case"):
        assert result.decide(held_out | {"id": held_out["id"].upper(), "x": 99}) == []
    with pytest.raises(InputError, match="could mean yes or no"):
        result.decide(held_out | {"stop": "maybe"})
    with pytest.raises(InputError, match="column 'x'"):
        result.decide(held_out | {"x": "a lot"})


def test_small_tables_in_odd_shapes():
    world = World(frozenset(["households", "history", "long"]))
    result = earmark.solve(world.campaign)
    customer = world.people.row(0, named=True) | {"opted_out": "no"}
    letter = [{"action": "letter", "p": 9.0}]
    booked = {"channel": "mail", "day": "2027-04-01"}
    assert result.decide(customer, scores=letter, history=[]) == ["letter"]
    assert result.decide(customer, scores=[], history=[]) == []
    housemate = booked | {"id": "someone", "home": customer["home"]}
    assert result.decide(customer, scores=letter, history=[housemate]) == []
    with pytest.warns(UserWarning, match="'one a home' is shared"):
        assert result.decide(customer, scores=letter, history=[booked]) == []
    with pytest.raises(InputError, match="scores"):
        result.decide(customer, scores={"action": ["letter", "news"], "p": [1.0]}, history=[])
    with pytest.raises(InputError, match="no text"):
        result.decide(customer | {"id": "\ud800"}, scores=letter, history=[])


def test_a_household_rule_is_not_promised():
    result = solved(contact=Contact(name="one a zone", per="zone", max=50))
    with pytest.warns(UserWarning, match="'one a zone' is shared"):
        result.decide(people(1, 1).row(0, named=True))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_needs_polars_once_at_most(tmp_path):
    world = World(frozenset(["history", "holdout", "long"]))
    earmark.solve(world.campaign, out=tmp_path)
    tables = world.tables
    requests = [
        (customer, {"scores": tables["scores"].filter(id=customer["id"]).to_dicts(), "history": []})
        for customer in world.people[:100].to_dicts()
    ]
    expected = [earmark.load(tmp_path).decide(*requests[0][:1], **requests[0][1])]
    result = earmark.load(tmp_path)

    def serve():
        answers = [result.decide(requests[0][0], **requests[0][1])]
        earmark._base.forks._in_fresh_interpreter = None  # any further use of it fails
        answers += [result.decide(customer, **more) for customer, more in requests]
        assert answers[:1] == expected and any(answers)

    worker = multiprocessing.get_context("fork").Process(target=serve)
    worker.start()
    worker.join(300)
    worker.kill()
    assert worker.exitcode == 0
