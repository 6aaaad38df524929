"""What loosening a rule earns, and why a list is empty, agree with closed forms."""

import polars as pl
import pytest

from earmark import Campaign, Contact, Volume
from earmark._planning.analysis.greedy import audit_greedy_list
from earmark._planning.pipeline import solve_dataset
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.analysis import PriceSettings

from support.planning import dataset_of

PEOPLE = pl.DataFrame(
    {"profit": [9.0, 5, 1, 8, 7, 2], "cost": [4.0, 1, 1, 1, 1, 1], "shop": list("xxxyyy")}
)


def campaign(**keys):
    return Campaign(**{"customers": PEOPLE, "actions": ["a"], "maximize": "profit"} | keys)


def listed(campaign, **settings):
    with dataset_of(campaign) as (dataset, control):
        return solve_dataset(dataset, control, settings=PlanningSettings(**settings)).listed


def test_the_costliest_row_is_priced_at_the_next_customer():
    rules = [Volume(per="shop", max=1), Volume(name="roomy", max=5)]
    binding, roomy = listed(campaign(volume=rules)).sensitivities
    assert binding.rows["shadow_price"] == pytest.approx([5, 7])
    assert (binding.costliest_row, binding.gain) == (1, pytest.approx(7))
    assert roomy.costliest_row is None and roomy.gain is None


def test_only_so_many_rules_get_a_solve():
    rules = [Volume(name=shop, where={"shop": shop}, max=1) for shop in "xy"]
    found = listed(campaign(volume=rules), prices=PriceSettings(max_loosening_solves=1))
    assert [each.gain for each in found.sensitivities] == [pytest.approx(5), None]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"volume": [Volume(name="roomy", max=5), Volume(name="ban", max=0)]}, "because of `ban`"),
        ({"contact": Contact(name="quiet", max=0)}, "because of `quiet`"),
        ({"maximize": -1}, "no eligible action earns anything"),
    ],
)
def test_an_empty_list_names_its_cause(keys, cause):
    assert cause in listed(campaign(**keys)).why_empty


def test_the_greedy_list_takes_the_highest_profits_that_fit():
    with dataset_of(campaign(volume=[Volume(of="cost", max=5)])) as (dataset, _):
        assert audit_greedy_list(dataset).profit == 9 + 8
