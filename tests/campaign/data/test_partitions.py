"""Test the work that is done by hash partition against the same work on whole tables."""

from contextlib import closing

import numpy as np
import polars as pl
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from earmark import InputError
from earmark._campaign.data.customers.exchange import NOWHERE, exchange
from earmark._campaign.data.customers.households import find_household_grid, find_households
from earmark._campaign.data.customers.ids import find_customers
from earmark._campaign.data.customers.parts import PartitionSettings, split_into_parts
from earmark._campaign.data.pairs.regrouping import unit_keys
from earmark._campaign.dataset.population import Population
from earmark._io.labels.spelling import Spelling
from earmark._io.tables.style import TableStyle
from earmark._io.tables.table import Table
from earmark._runtime.control import RunControl
from earmark._runtime.diagnostics import DeferredError
from earmark._runtime.engines.sharded import Sharded
from earmark._runtime.engines.threads import StreamingEngine, ThreadEngine

FIVE_PARTS = PartitionSettings(parts=5, min_rows=1)


@pytest.fixture(params=[ThreadEngine, StreamingEngine])
def engine(request):
    with closing(request.param(1, RunControl())) as engine:
        yield engine


@pytest.fixture
def threads():
    with closing(ThreadEngine(1, RunControl())) as engine:
        yield engine


def table_of(**columns):
    spellings = {name: Spelling(name, is_identifier=True) for name in columns}
    return Table(
        pl.DataFrame(columns), "t", list(columns), TableStyle(is_input=True, spellings=spellings)
    )


def in_parts(engine, table):
    return Sharded(engine, split_into_parts(table, 1, FIVE_PARTS))


def in_pieces(engine, values):
    return Sharded(engine, np.array_split(values, 4))


def whole(sharded):
    return np.concatenate(sharded.gather())


def population_of(engine, ids):
    table = table_of(id=ids)
    parts = in_parts(engine, table)
    return Population(
        table, "id", list(parts.items), parts, hashes=None, scores=None, partition=FIVE_PARTS
    )


def test_each_row_reaches_its_target_and_gets_its_own_answer(engine):
    targets = np.random.default_rng(0).choice([NOWHERE, 0, 2], 50)
    frames = in_pieces(engine, np.arange(50)).persist(lambda rows: pl.DataFrame({"row": rows}))
    sent = exchange(frames, in_pieces(engine, targets), count=3)
    for target, received in enumerate(sent.received.gather()):
        assert received["row"].to_list() == np.flatnonzero(targets == target).tolist()
    answers = sent.received.persist(lambda received: 10 * received["row"].to_numpy())
    expected = np.where(targets == NOWHERE, -7, 10 * np.arange(50))
    assert whole(sent.reply(answers, default=-7)).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("ids", "wanted"),
    [
        (list(range(0, 60, 2)), list(range(40))),
        (list(range(30)), ["007", "7.0", " 12", "x", "99", "3"]),
        ([f"{k:03}" for k in range(30)], [7, 29, 30, 7]),
        ([f"Ab {k}" for k in range(30)], ["Ab 1", "AB2", "Ab  3", "Ab 31", "c"]),
        ([1, 2], [2]),
    ],
)
def test_partitions_find_the_customers_that_one_index_finds(threads, ids, wanted):
    population = population_of(threads, ids)
    other = table_of(id=wanted)
    found = population.find(in_parts(threads, other))
    expected = find_customers(other, population.index, "id")
    assert whole(found.position).tolist() == expected.position.tolist()
    assert found.matches[:4] == expected.matches[:4]
    assert (expected.position >= 0).any()


def test_rows_reach_the_parts_that_hold_their_customers(engine):
    population = population_of(engine, list(range(23)))
    rows = np.random.default_rng(0).integers(-1, 23, 60)
    frames = in_pieces(engine, rows).persist(lambda some: pl.DataFrame({"input_row": some}))
    received = population.send_to_parts(frames).received.gather()
    for part, its_rows in zip(population.local_parts, received, strict=True):
        assert its_rows["input_row"].to_list() == [row for row in rows if row in part.frame["id"]]


def test_households_are_the_groups_of_equal_labels(engine):
    rng = np.random.default_rng(0)
    street = [f"High St {number}" for number in rng.integers(2, 12, 200)]
    flat = [None if number == 0 else f"f{number}" for number in rng.integers(6, size=200)]
    untidy = [label + " " * int(rng.integers(2)) for label in street]
    table = table_of(street=untidy, flat=flat)
    warnings = []
    grid = find_household_grid(table, in_parts(engine, table), ["street", "flat"], 0, warnings)
    expected = pl.DataFrame({"street": street, "flat": flat})
    found = grid.labels[grid.cell_of_customer].with_columns(pl.col("street").str.strip_chars())
    assert found.equals(expected)
    assert grid.cell_count == expected.n_unique()
    assert grid.size.tolist() == np.bincount(grid.cell_of_customer).tolist()
    assert grid.cell_of_customer[grid.first_row].tolist() == list(range(grid.cell_count))
    is_blank = np.isin(grid.cell_of_customer, grid.blank_cells["flat"])
    assert is_blank.tolist() == expected["flat"].is_null().to_list()
    assert not warnings


@pytest.mark.parametrize(
    ("odd", "doubt"),
    [
        (["12 High St", "12, High St."], "differ only by punctuation"),
        (["007.", "7"], "differ only by punctuation"),
        (["Elm", "ELM"], "differ only by case"),
        (["unknown"] * 2, "2 customers share 'unknown'"),
        (["9999"] * 30, "30 customers share '9999'"),
        (["0"] * 4, "4 customers share '0'"),
        (["0"] * 4 + ["1"], None),
        (["9999"] * 30 + ["8888"] * 4, None),
    ],
)
def test_doubts_do_not_depend_on_which_partition_a_label_is_in(threads, odd, doubt):
    ordinary = [f"home{k // 3}" for k in range(600)]
    table = table_of(home=odd[:1] + ordinary + odd[1:])
    warnings = []
    find_household_grid(table, in_parts(threads, table), ["home"], 0, warnings)
    assert len(warnings) == (doubt is not None)
    assert all(isinstance(each, DeferredError) and doubt in each for each in warnings)


def test_rows_of_another_table_find_their_households(threads):
    table = table_of(home=[f"{k // 2} High St" for k in range(40)])
    grid = find_household_grid(table, in_parts(threads, table), ["home"], 0, [])
    other = table_of(home=["3 High St", "4, High St.", "20 High St", None, " 19 High St"])
    joins = []
    cell = whole(find_households(grid, in_parts(threads, other), [], joins))
    own = grid.cell_of_customer
    assert cell.tolist() == [own[6], own[8], -1, -1, own[38]]
    assert joins[0].matches.as_written == 1


@pytest.mark.parametrize(("kinds", "sweeps"), [(1, 2), (2, 0), (2, 2), (3, 1)])
def test_linked_customers_get_the_smallest_key_among_them(threads, kinds, sweeps):
    rng = np.random.default_rng(kinds)
    keys = rng.integers(2**64, size=300, dtype=np.uint64)
    households = np.where(rng.random((kinds, 300)) < 0.3, -1, rng.integers(200, size=(kinds, 300)))
    is_linked = sum((cell[:, None] == cell) & (cell >= 0) for cell in households)
    _, component = connected_components(sparse.csr_array(is_linked))
    by_kind = [in_pieces(threads, cell) for cell in households]
    found = whole(unit_keys(in_pieces(threads, keys), by_kind, sweeps))
    assert found.tolist() == [keys[component == each].min() for each in component]


def test_rounded_labels_are_refused_whichever_partitions_they_are_in(threads):
    table = table_of(home=[f"62759812345678{k}0" for k in range(5)])
    with pytest.raises(InputError, match="spreadsheet has rounded"):
        find_household_grid(table, in_parts(threads, table), ["home"], 0, [])


def test_a_placeholder_zero_is_found_beside_a_second_column(threads):
    homes = ["0"] * 600 + ["7"] * 5
    table = table_of(home=homes, street=[f"s{k // 3}" for k in range(600)] + list("abcde"))
    warnings = []
    find_household_grid(table, in_parts(threads, table), ["home", "street"], 0, warnings)
    assert any("3 customers share '0'" in each for each in warnings)
