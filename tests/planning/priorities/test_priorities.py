"""Several objectives in turn agree with a chain of plain programs, and hold in every command."""

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, InputError, Similarity, Volume
from earmark._planning.lp.optimum import SolveOptions
from earmark._planning.priorities.policy import best_policy
from earmark._planning.settings import PlanningSettings
from earmark._planning.settings.priorities import PrioritySettings
from earmark._runtime.control import RunControl

from support.planning import (
    dataset_of,
    policy_of,
    seeds,
)
from support.steering import Steered, draw


def figures(result, key):
    return [objective[key] for objective in result.summary["objectives"]]


@pytest.mark.parametrize(
    ("seed", "others"),
    [
        pytest.param(*seed.values, others, marks=seed.marks)
        for others, its_seeds in [
            ((), seeds(20, 40, quick=range(20, 22))),
            (("locks", "households"), seeds(400, 406, quick=range(400, 401))),
            (("launches",), seeds(0, 5, quick=range(1))),
        ]
        for seed in its_seeds
    ],
)
def test_against_a_chain_of_programs(seed, others):
    case = draw(seed, "priorities", *others)
    result = earmark.solve(case.campaign)
    if (optima := case.optima()) is None:
        assert result.status == "infeasible" and result.clashes
        return
    assert result.status == "optimal" and result.keeps_rules
    assert figures(result, "best") == pytest.approx(optima, rel=2e-5, abs=2e-5)

    given = case.as_matrix(result.assignment)
    values = [*(objective[given].sum() for objective in case.earlier), case.worth(given)]
    assert figures(result, "value") == pytest.approx(values)
    if not case.give_up:
        assert values == pytest.approx(case.optima(whole=True), rel=1e-3)


def service_first(customers=1000, **keys):
    """Every tenth customer is due a service message, which earns nothing and takes their place."""
    people = pl.DataFrame({"id": range(customers)}).with_columns(
        due=pl.col("id") % 10 == 0, profit=1.0 + pl.col("id") / customers
    )
    keys = {"maximize": [{"service": "due"}, {"sale": "profit"}]} | keys
    return Campaign(customers=people, id="id", actions=["service", "sale"], **keys)


def test_giving_up_a_share_buys_the_most_profitable_places_back():
    profit = service_first().customers["profit"].to_numpy()
    of_due = np.sort(profit[::10])[::-1]
    strict = profit.sum() - of_due.sum()
    curve = earmark.frontier(service_first(), "give_up", ["0%", "5%", "100%"]).table
    assert curve["value"].to_list() == [0, 0.05, 1]
    expected = [strict, strict + of_due[:5].sum(), profit.sum()]
    assert curve["objective"].to_list() == pytest.approx(expected)


@pytest.mark.long
def test_a_graded_priority_under_many_segments():
    rng = np.random.default_rng(0)
    people = pl.DataFrame(rng.random((12_000, 2)), ["urgency", "profit"])
    people = people.with_columns(zip=pl.int_range(12_000) % 40)
    campaign = Campaign(
        customers=people,
        actions=["service", "sale"],
        maximize=[{"service": "urgency"}, {"sale": "profit"}],
        volume=Volume(per=["zip", "action"], max=100),
    )
    served = pl.col("urgency").rank(descending=True).over("zip") <= 100
    sold = pl.col("profit").rank(descending=True).over("zip") <= 100
    expected = [
        people.filter(served)["urgency"].sum(),
        people.filter(~served).filter(sold)["profit"].sum(),
    ]
    result = earmark.solve(campaign)
    assert result.status == "optimal" and result.warnings == []
    assert figures(result, "best") == pytest.approx(expected, rel=1e-5)
    assert figures(result, "value") == pytest.approx(expected, rel=1e-3)


def under_route_budgets(seed, customers=300, priorities=1):
    """Each priority is a fine score, the same for all actions, so its floor needs a huge dual."""
    rng = np.random.default_rng(seed)
    shape = (customers, 4)
    case = Steered(
        profit=rng.normal(1, 1.5, shape),
        cost=rng.uniform(0.05, 3, shape),
        route=rng.integers(20, size=customers),
        earlier=[np.broadcast_to(rng.random((customers, 1)), shape) for _ in range(priorities)],
    )
    most = customers / 75
    case.add("volume", name="by route", of="c_{action}", per="route", max=most)
    case.rows += [(case.cost * (case.route == k)[:, None], -np.inf, most) for k in range(20)]
    return case


@pytest.mark.parametrize("priorities", [1, 2])
@pytest.mark.parametrize("seed", seeds(0, 3, quick=range(1)))
def test_a_priority_on_a_fine_score_under_a_budget_for_each_zip_is_proven(seed, priorities):
    case = under_route_budgets(seed, priorities=priorities)
    optimum = policy_of(case.campaign)
    assert optimum.status == "optimal"
    assert optimum.objectives == pytest.approx(case.optima(), rel=1e-4)


@pytest.mark.long
def test_a_list_that_falls_a_little_short_on_a_fine_score_gets_no_warning():
    result = earmark.solve(under_route_budgets(0, customers=20_000).campaign)
    assert result.status == "optimal" and result.keeps_rules and result.warnings == []
    best, value = figures(result, "best"), figures(result, "value")
    assert 0.999 * best[0] < value[0] < best[0] and value[1] > 0.99 * best[1]
    assert not result.summary["assignment"]["best_possible"]


def test_a_priority_holds_even_if_the_weight_on_its_face_is_too_small():
    settings = PlanningSettings(priorities=PrioritySettings(face_weight=0.1))
    optimum = policy_of(service_first(100), settings)
    profit = service_first(100).customers.filter(due=False)["profit"].sum()
    assert optimum.status == "optimal" and optimum.objectives == pytest.approx([10, profit])


def test_a_first_objective_that_leaves_nobody_tied_under_a_soft_similarity_rule():
    rng = np.random.default_rng(0)
    people = pl.DataFrame(rng.normal(size=(320, 2)), ["urgency", "profit"])
    people = people.with_columns(zip=pl.int_range(320) % 16)
    fair = Similarity(between="zip", ratio=1.1, penalty=0.5)
    optimum = policy_of(
        Campaign(customers=people, actions=["a"], maximize=["urgency", "profit"], similarity=[fair])
    )
    urgent = people.filter(pl.col("urgency") > 0)
    share = np.bincount(urgent["zip"]) / 20
    penalty = 0.5 * np.maximum(share[:, None] - 1.1 * share, 0).sum()
    assert optimum.status == "optimal" and optimum.compiled.problem.rows.dense.any()
    expected = [urgent["urgency"].sum(), urgent["profit"].sum() - penalty]
    assert optimum.objectives == pytest.approx(expected)


def test_a_stop_after_the_first_objective_keeps_its_policy():
    def stop_at_the_check(message):
        if message == "objective 1: checking the answer":
            raise KeyboardInterrupt

    control = RunControl(progress=stop_at_the_check)
    with dataset_of(under_route_budgets(0, priorities=2).campaign, control=control) as (dataset, _):
        optimum = best_policy(dataset, control, SolveOptions())
    assert optimum.status == "stopped" and optimum.upper_bound is None
    assert optimum.earlier[0].status == "optimal" and optimum.audit.max_violation < 1e-9


def test_a_priority_that_whole_customers_cannot_reach_costs_no_profit():
    """The budget pays for 70.5 service messages."""
    budget = Volume(of=2, actions=["service"], max=141)
    result = earmark.solve(service_first(volume=budget))
    profit = service_first().customers["profit"].to_numpy()
    assert figures(result, "best")[0] == pytest.approx(70.5)
    assert figures(result, "value") == pytest.approx([70, profit.sum() - profit[:700:10].sum()])


def test_minimizing_in_turn():
    costs = pl.DataFrame({"late_van": [0, 1], "late_post": [2, 1], "van": [9, 9], "post": [1, 2]})
    campaign = Campaign(
        customers=costs,
        actions=["van", "post"],
        minimize=["late_{action}", "{action}"],
        min_actions=1,
    )
    result = earmark.solve(campaign)
    assert result.summary["objectives"] == [
        {"name": "late_{action}", "best": pytest.approx(1), "value": 1},
        {"name": "{action}", "best": pytest.approx(11), "value": 11},
    ]


def test_no_score_of_a_new_customer_outbids_a_priority():
    result = earmark.solve(service_first())
    rich = {"id": 5000, "profit": 1000.0}
    assert result.decide(rich | {"due": True}) == ["service"]
    assert result.decide(rich | {"due": False}) == ["sale"]
    applied = earmark.apply(result, customers=pl.DataFrame(rich | {"due": True}))
    assert applied.assignment["service"].sum() == 1
    assert applied.why(5000)["actions"][1]["reason"].endswith("an earlier objective decided")


def test_a_blank_in_any_objective_is_not_eligible():
    people = pl.DataFrame({"rank": [1, None], "profit": [1, 5]})
    result = earmark.solve(Campaign(customers=people, actions=["a"], maximize=["rank", "profit"]))
    assert result.assignment["a"].to_list() == [1, 0]
    assert result.decide({"rank": None, "profit": 5}) == []


def test_one_policy_for_each_group():
    people = service_first().customers.with_columns(group=pl.col("id") % 20)
    result = earmark.solve(service_first().replace(customers=people, personalize_by="group"))
    assert figures(result, "value") == pytest.approx(
        [100, people.filter(due=False)["profit"].sum()]
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"maximize": []}, "`maximize`: it is empty"),
        ({"maximize": "profit", "give_up": "1%"}, "needs a list of objectives"),
        ({"give_up": ["1%", "2%"]}, "one for each objective but the last"),
        ({"give_up": 0.02}, 'expected a share like "2%"'),
        ({"maximize": [{"call": 1}, "profit"]}, "unknown action 'call'"),
        ({"volume": {"name": "priority 1", "max": 1}}, "two rules are named"),
    ],
)
def test_a_faulty_list_of_objectives_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        service_first(**keys)
