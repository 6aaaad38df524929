"""Test that a history in many parts reaches the right customers, against plain joins."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from earmark import Campaign, Contact, InputError, Volume
from earmark._campaign.data.customers.parts import PartitionSettings
from earmark._campaign.dataset.reading import read_dataset
from earmark._campaign.dataset.sharding import LayoutSettings
from earmark._campaign.inputs.opening import open_inputs
from earmark._io.formats.parquet import ParquetTable
from earmark._runtime.control import RunControl
from earmark._runtime.engines.threads import StreamingEngine, ThreadEngine

CUSTOMERS = 120
SMALL_PARTS = LayoutSettings(PartitionSettings(parts=4, min_rows=10))
CATALOG = pl.DataFrame({"action": ["ping", "post"], "channel": ["sms", "mail"], "day": [20, 22]})
TEXTS = {"channel": "sms"}


def people(seed=0):
    rng = np.random.default_rng(seed)
    home = rng.integers(1, 50, CUSTOMERS)
    return pl.DataFrame({"id": range(CUSTOMERS), "home": home, "tier": rng.choice(3, CUSTOMERS)})


def earlier_contacts(seed=0, rows=400):
    """Draw contacts, a fifth of them with people who are no customers."""
    rng = np.random.default_rng(seed + 1)
    return pl.DataFrame(
        {
            "id": rng.integers(CUSTOMERS * 5 // 4, size=rows),
            "home": rng.integers(1, 60, rows),
            "day": rng.integers(14, 20, rows),
            "channel": rng.choice(["sms", "mail"], rows),
            "cost": rng.integers(1, 4, rows) / 4,
            "message": range(rows),
        }
    )


def read(history, customers=None, catalog=CATALOG, engine_type=ThreadEngine, **keys):
    customers = people() if customers is None else customers
    campaign = Campaign(
        customers=customers.with_columns(p_ping=1.0, p_post=1.0),
        catalog=catalog,
        history=history,
        id="id",
        day="day",
        maximize="p_{action}",
        max_actions="any",
        **keys,
    )
    engine = engine_type(1, RunControl())
    return read_dataset(campaign, open_inputs(campaign, []), engine, [], layout=SMALL_PARTS)


def counted_contacts(dataset):
    """List the contacts that the first rule finds in the shards, with the customer's row."""
    [limit] = dataset.constraints[0].plan_rules()
    frames = []
    for shard in dataset.shards.gather():
        past = limit.past.of_shard(shard)
        frames.append(pl.DataFrame({"id": shard.input_row[past.customer], "day": past.day}))
    return pl.concat(frames)


def test_each_customer_gets_their_own_contacts_from_a_file_that_is_never_loaded_whole(tmp_path):
    history = earlier_contacts()
    history.write_parquet(tmp_path / "history.parquet")
    rule = Contact(actions=TEXTS, max=9, days=7, where={"tier": [0, 1]})
    dataset = read(tmp_path / "history.parquet", contact=rule)
    expected = history.filter(**TEXTS).join(people().filter(pl.col("tier") < 2), on="id")
    assert sorted(counted_contacts(dataset).rows()) == sorted(expected["id", "day"].rows())
    assert dataset.constraints[0].coverage.history_rows == len(expected)
    assert isinstance(dataset.context.history.table, ParquetTable)
    assert dataset.context.history.type_count == 12  # six days and two channels


@pytest.mark.parametrize(("seed", "engine_type"), [(0, ThreadEngine), (1, StreamingEngine)])
def test_contacts_of_strangers_and_held_out_customers_go_to_a_covered_housemate(seed, engine_type):
    customers = people(seed)
    history = earlier_contacts(seed)
    rules = [
        Contact(name="some", per="home", max=9, days=7, where={"tier": [0, 1]}),
        Contact(name="all", per="home", max=9, days=7),
    ]
    holdout = {"holdout": "30%", "holdout_by": "id", "seed": seed}
    dataset = read(history, customers, engine_type=engine_type, contact=rules, **holdout)

    in_tiers = customers.filter(pl.col("tier") < 2)
    covered = in_tiers.filter(~pl.col("id").is_in(dataset.draw.held_out_rows()))
    of_customers = history.drop("home").join(in_tiers, on="id")["home", "day"]
    of_strangers = history.filter(pl.col("id") >= CUSTOMERS)["home", "day"]
    expected = pl.concat([of_customers, of_strangers]).join(covered, on="home", how="semi")
    found = counted_contacts(dataset).join(covered, on="id", how="left")
    dataset.shards.engine.close()
    assert sorted(found["home", "day"].rows()) == sorted(expected.rows())


@pytest.mark.parametrize("per", [[], ["tier"]])
def test_a_volume_rule_adds_up_the_rows_of_all_parts(per):
    history = earlier_contacts()
    catalog = CATALOG.with_columns(cost=1.0)
    rule = Volume(of="cost", per=per, max=1000, count_history=True)
    [constraint] = read(history, catalog=catalog, volume=rule).constraints
    expected = [history["cost"].sum()]
    if per:
        by_tier = history.join(people(), on="id").group_by(per).agg(pl.sum("cost"))
        expected = by_tier.sort(per)["cost"].to_list()
    assert constraint.history_total[:, 0].tolist() == expected


def test_amounts_that_differ_in_every_row_make_no_types_and_a_blank_takes_the_catalogs():
    rng = np.random.default_rng(0)
    history = earlier_contacts().with_columns(
        action=pl.Series(rng.choice(["ping", "post"], 400)),
        cost=pl.Series(rng.random(400)).set(pl.Series(rng.random(400) < 0.2), None),
    )
    catalog = CATALOG.with_columns(cost=pl.Series([2.0, 3.0]))
    rules = [
        Volume(name="all", of="cost", max=9000, count_history=True),
        Volume(name="mixed", of={"ping": "cost", "post": 5}, max=9000, count_history=True),
    ]
    dataset = read(history.drop("channel"), catalog=catalog, volume=rules)
    pings, posts = (history.filter(action=name)["cost"] for name in ("ping", "post"))
    expected = pings.fill_null(2).sum() + np.array([posts.fill_null(3).sum(), 5 * len(posts)])
    assert [rule.history_total.item() for rule in dataset.constraints] == pytest.approx(expected)
    assert dataset.context.history.type_count <= 6 * 2 * 2  # days, actions, and blank or not

    refunded = history.with_columns(history["cost"].clone().scatter(300, -0.5))
    with pytest.raises(InputError, match=r"row 301: `of` of rule 'all' cannot be negative"):
        read(refunded, catalog=catalog, volume=rules[0])


def test_times_are_merged_into_types_without_changing_their_local_date():
    zone = "Asia/Kathmandu"  # This zone is 5 hours and 45 minutes ahead of UTC.
    start = datetime(2027, 5, 18, 18, tzinfo=UTC)
    moments = [start + timedelta(seconds=17 * step) for step in range(CUSTOMERS)]
    history = pl.DataFrame({"id": range(CUSTOMERS), "day": moments})
    catalog = CATALOG.with_columns(day=pl.date(2027, 5, "day"))
    dataset = read(history, catalog=catalog, contact=Contact(max=9, days=7), time_zone=zone)
    days = counted_contacts(dataset).sort("id")["day"].cast(pl.Date)
    assert days.to_list() == [moment.astimezone(ZoneInfo(zone)).date() for moment in moments]
    assert days.n_unique() == 2 and dataset.context.history.type_count == 3


def test_messages_name_the_first_row_and_count_all_rows():
    history = earlier_contacts().filter(pl.col("id") < CUSTOMERS)
    rule = Contact(actions=TEXTS, max=9, days=7)
    is_late = pl.int_range(pl.len()) >= 250
    faxes = history.with_columns(channel=pl.when(is_late).then(pl.lit("fax")).otherwise("channel"))
    with pytest.raises(InputError, match=f"would not count {len(history) - 250} rows"):
        read(faxes, contact=rule)
    undated = history.with_columns(channel=pl.lit("sms"), day=pl.when(~is_late).then("day"))
    with pytest.raises(InputError, match=r"history, row 251: .* needs this contact's 'day'"):
        read(undated, contact=rule)
