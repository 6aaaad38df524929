"""Test sentinels and the range of numbers, against closed forms and an LP in exact fractions."""

import re

import numpy as np
import polars as pl
import pytest

import earmark
from earmark import Campaign, InputError, Similarity, Volume

from support.exact import eligible_pairs, false_claims, wild_campaign, with_removed_pairs_banned


def one_action(volume=(), maximize="profit", keys=None, **columns):
    frame = pl.DataFrame(columns).with_row_index("id")
    keys = {"actions": ["a"], "id": "id", "volume": volume, "maximize": maximize} | (keys or {})
    return Campaign(customers=frame, **keys)


# In these campaigns, large amounts cancel or a tiny share of a customer earns a fortune.
HARD_SEEDS = [1205, 1567, 1663, 2199, 2330, 2518, 2904, 4778, 7930]
# These have a huge ratio or penalty, or amounts or profits that are nearly all sentinels.
HARD_SEEDS += [1031, 1290, 1383, 1445, 1536, 1696, 1706, 1753, 1867, 1903]


@pytest.mark.filterwarnings("ignore::earmark.EarmarkWarning")
@pytest.mark.parametrize(
    "seed",
    [
        *range(12),
        *(pytest.param(k, marks=pytest.mark.long) for k in [*range(12, 120), *HARD_SEEDS]),
    ],
)
def test_wild_numbers_are_refused_by_name_or_solved_with_a_proof(seed):
    try:
        campaign = with_removed_pairs_banned(wild_campaign(seed))
        result, wrong = false_claims(campaign)
    except InputError as error:
        assert re.search(r"(row \d|^rule '.*'): .* times the (typical|limit)", str(error))
        return
    assert not wrong
    assert result.status != "stopped"


@pytest.mark.parametrize(
    "never",
    [
        *(pytest.param(each, marks=pytest.mark.long) for each in (999_999, 999_999_999, 1e15)),
        3.4e38,
    ],
)
@pytest.mark.parametrize(("share", "budget"), [(1e-4, 900), (0.9, 900), (0.9, 90_000)])
def test_a_cost_that_means_never(never, share, budget):
    rng = np.random.default_rng(1)
    profit, cost = rng.uniform(0.1, 2, (2, 40_000))
    cost[: int(share * len(cost))] = never
    order = np.argsort(-profit / cost)
    order = order[cost[order] < 1e7]  # a policy takes no share of a sentinel
    best = np.interp(budget, np.cumsum(cost[order]), np.cumsum(profit[order]))
    result = earmark.solve(one_action(Volume(of="cost", max=budget), profit=profit, cost=cost))
    assert (result.status, result.keeps_rules) == ("optimal", True)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.assignment["a"].to_numpy() @ cost <= budget


ORDINARY = [1.0, 2.0, 1.5]


@pytest.mark.parametrize(
    ("rule", "amount", "is_removed"),
    [
        (Volume(of="x", max=5), 1e8, True),
        (Volume(of="x", max=5), 1e6, False),
        (Volume(of="x", max=2e8), 1e8, False),
        (Volume(of="x", max=2e8, average=True), 5e8, False),
        (Volume(of="x", min=1), -3e38, True),
        (Volume(of="x", min=1), 1e8, False),
        (Volume(of="x", max=5, penalty=1), 1e8, False),
        (Volume(of="x", max=5, penalty=1), 999_999_999.0, True),
        (Volume(of="profit", over="x", min=0.5), 1e8, False),
        (Volume(of="profit", over="x", min=0.5), 3e38, True),
        (Volume(of="x", max=5, where={"id": {"from": 1}}), 3e38, False),
        (Volume(of="x", max=5, report_only=True), 3e38, False),
    ],
)
def test_a_pair_is_removed_only_if_a_rule_leaves_no_room_for_it(rule, amount, is_removed):
    campaign = one_action(rule, profit=[1.0] * 4, x=[amount, *ORDINARY])
    assert eligible_pairs(campaign)[:, 0].tolist() == [not is_removed, True, True, True]


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ({"maximize": "x"}, -3e38),
        ({"maximize": None, "minimize": "x"}, 3e38),
        ({"maximize": ["x", "profit"]}, -3e38),
        ({"maximize": None, "minimize": ["x", "profit"]}, 3e38),
    ],
)
def test_an_objective_that_means_never(keys, value):
    campaign = one_action(keys=keys, profit=[1.0] * 4, x=[value, *ORDINARY])
    assert eligible_pairs(campaign)[:, 0].tolist() == [False, True, True, True]


def test_a_cost_in_the_catalog_that_means_never():
    campaign = Campaign(
        customers=pl.DataFrame({"p_a": ORDINARY, "p_b": [9.0] * 3}),
        catalog=pl.DataFrame({"action": ["a", "b"], "cost": [1.0, 3e38]}),
        maximize="p_{action}",
        volume=Volume(of="cost", max=2),
    )
    result = earmark.solve(campaign)
    assert (result.status, result.objective) == ("optimal", pytest.approx(3.5))


def test_a_sentinel_for_one_rule_does_not_trouble_another():
    rules = {"similarity": Similarity(of="x", between="zip", ratio=2), "volume": []}
    columns = {"profit": [1.0] * 4, "x": [3e38, *ORDINARY], "zip": [1, 1, 2, 2]}
    with pytest.raises(InputError, match=r"row 1: 'x' for 'a' is 3e\+38.* rule 'similarity 1'"):
        eligible_pairs(one_action(keys=rules, **columns))
    rules["volume"] = Volume(of="x", max=9)
    assert eligible_pairs(one_action(keys=rules, **columns)).sum() == 3


def test_huge_amounts_that_could_cancel_are_refused():
    campaign = one_action(Volume(of="x", max=1), profit=[1.0] * 5, x=[3e38, -3e38, *ORDINARY])
    with pytest.raises(InputError, match=r"'x' for 'a' is 3e\+38.* typical 1.\d in rule"):
        earmark.solve(campaign)


def test_a_sentinel_that_no_rule_excludes_is_refused_whatever_the_typical_amount():
    rules = {"similarity": Similarity(of="x", between="zip")}
    columns = {"profit": [1.0] * 4, "x": [999_999_999, 20, 30, 40], "zip": [1, 1, 2, 2]}
    with pytest.raises(InputError, match=r"row 1: .* over 10,000,000 times the typical"):
        eligible_pairs(one_action(keys=rules, **columns))


def test_amounts_that_are_all_sentinels_are_measured_against_the_limit():
    def eligible(**limit):
        return eligible_pairs(one_action(Volume(of="x", **limit), profit=ORDINARY, x=[1e20] * 3))

    assert not eligible(max=900).any()
    assert eligible(max=2e20).all() and eligible(min=1e19).all()
    with pytest.raises(InputError, match=r"is 1e\+20, .* times the limit 9e\+02 in rule"):
        eligible(min=900)


def test_a_profit_that_is_huge_only_beside_the_pairs_that_remain_is_refused():
    campaign = Campaign(
        customers=pl.DataFrame({"p_a": ORDINARY, "p_b": [1e12] * 3, "x": [1.0, 3e38, 3e38]}),
        actions=["a", "b"],
        maximize="p_{action}",
        volume=Volume(of="x", actions="b", max=2),
    )
    with pytest.raises(InputError, match=r"row 1: 'p_b' for 'b' is 1e\+12"):
        eligible_pairs(campaign)


def test_a_huge_penalty_is_refused_only_on_an_outlier():
    def eligible(amount, penalty):
        rule = Volume(of="x", max=3, penalty=penalty)
        return eligible_pairs(one_action(rule, profit=[1.0] * 4, x=[amount, *ORDINARY]))

    assert eligible(9.0, penalty=1e15).all() and eligible(1e6, penalty=100).all()
    with pytest.raises(InputError, match=r"row 1: 'x' for 'a' is 1e\+06, whose penalty in rule"):
        eligible(1e6, penalty=1e6)


def test_a_huge_ratio_is_refused():
    def eligible(ratio):
        rules = {"similarity": Similarity(between="zip", ratio=ratio)}
        return eligible_pairs(one_action(keys=rules, profit=ORDINARY, zip=[1, 1, 2]))

    assert eligible(1e6).all()
    with pytest.raises(InputError, match=r"rule 'similarity 1': a ratio of 1e\+12"):
        eligible(1e12)


def test_a_bound_that_no_list_could_reach_is_refused():
    with pytest.raises(InputError, match=r"rule 'volume 1': it demands over 1e\+15"):
        earmark.solve(one_action(Volume(of="profit", min=3e38), profit=ORDINARY))


def test_a_huge_profit_is_refused():
    with pytest.raises(InputError, match=r"row 2: 'profit' for 'a' is 1e\+20.* `locks`"):
        eligible_pairs(one_action(profit=[1.0, 1e20, 2.0]))


def test_a_pair_that_is_marked_never_cannot_be_locked_in():
    locks = pl.DataFrame({"id": [0], "action": ["a"]})
    with pytest.raises(InputError, match="customer '0' is not eligible for 'a'"):
        eligible_pairs(one_action(keys={"locks": locks}, profit=[-3e38, *ORDINARY]))


@pytest.mark.parametrize(
    ("never", "keys"),
    [({"profit_b": 50.0, "cost_b": 3e38}, {}), ({"profit_b": -3e38}, {"min_actions": 1})],
    ids=["cost", "profit"],
)
def test_every_way_to_decide_leaves_out_what_is_marked_never(never, keys, tmp_path):
    usual = {"profit_a": 1.0, "profit_b": 2.0, "cost_a": 1.0, "cost_b": 1.0}
    rows = [{"id": id, **usual, **(never if id % 2 else {})} for id in range(8)]
    campaign = Campaign(
        customers=pl.DataFrame(rows[:4]),
        id="id",
        actions=["a", "b"],
        maximize="profit_{action}",
        volume=Volume(of="cost_{action}", max=100),  # not reached, so it has no price
        **keys,
    )
    earmark.solve(campaign, out=tmp_path / "out")
    result = earmark.load(tmp_path / "out")
    assert result.assignment["b"].to_list() == [1, 0, 1, 0]
    assert [each["profit"] for each in result.why(1)["actions"]] == [1.0, None]
    applied = earmark.apply(result, customers=pl.DataFrame(rows[4:]))
    assert applied.assignment["b"].to_list() == [1, 0, 1, 0]
    assert [result.decide(row, limits="ignore") for row in rows[4:6]] == [["b"], ["a"]]
    with result.live(tmp_path / "state.db", arrivals=4) as live:
        assert [live.decide(row) for row in rows[4:6]] == [["b"], ["a"]]


def test_cents_that_add_up_to_the_budget_are_within_it_and_a_little_more_is_not():
    def sent(cost):
        result = earmark.solve(one_action(Volume(of="cost", max=0.3), maximize=1, cost=cost))
        return result.keeps_rules and result.assignment["a"].sum()

    assert (sent([0.1, 0.1, 0.1, 1e12]), sent([0.1, 0.1, 0.1 + 1e-12, 1e12])) == (3, 2)


def test_a_floor_can_force_a_large_loss_but_not_a_sentinel():
    def solved(loss):
        columns = {"profit": [-loss, 2e-4, 1e-4, -3e-4], "group": ["x", "y", "y", "y"]}
        return earmark.solve(one_action(Volume(per="group", min=1), **columns))

    result = solved(1e9)
    assert result.status == "optimal" and result.assignment["a"].to_list() == [1, 1, 1, 0]
    assert solved(3e38).status == "infeasible"


def test_a_gap_is_not_hidden_where_every_profit_is_huge():
    rule = Volume(of="cost", min=0.5, penalty=4)
    result = earmark.solve(one_action(rule, profit=[-1e18] * 3, cost=[1e8, 0.7, 1e8]))
    assert result.status == "stopped" or result.objective == pytest.approx(-2, abs=1e-6)


PROFIT = np.random.default_rng(0).normal(1, 1, 5000)


@pytest.mark.parametrize("weight", [1e6, 1e9])
@pytest.mark.parametrize("share", [0.02, 0.9, 1])
def test_a_weight_that_hides_the_profit_is_refused(weight, share):
    scores = PROFIT + weight * (np.arange(5000) < share * 5000)
    with pytest.raises(InputError, match=r"'profit'.*(list it first|a list of objectives)"):
        earmark.check(one_action(Volume(max=500), profit=scores))


@pytest.mark.parametrize(
    "scores",
    [
        np.exp(3 * PROFIT),
        PROFIT + 100,
        np.where(PROFIT < 1.5, -1e9, PROFIT),
        PROFIT.round() * 1e9,
        np.r_[1e6, PROFIT],
        np.r_[1e-17, PROFIT],
    ],
    ids=["heavy tails", "shifted", "mostly never", "a few large levels", "one giant", "residue"],
)
def test_ordinary_scores_pass_without_a_word(scores):
    assert earmark.check(one_action(Volume(max=500), profit=scores)).warnings == []


@pytest.mark.parametrize(
    ("costs", "keys"),
    [
        ([1e8 + 5] + [-1.0] * 19, {"max": 1e8}),
        (
            [1e8] + [1.0] * 19,
            {
                "per": "z",
                "bounds": pl.DataFrame({"z": ["x", "y"], "min": [0, 0], "max": [None, 30]}),
            },
        ),
    ],
    ids=["offset", "unlimited"],
)
def test_a_large_amount_that_a_list_has_room_for_is_no_sentinel(costs, keys):
    rule = Volume(of="cost", **keys)
    campaign = one_action([rule], profit=[1000.0] + [1.0] * 19, cost=costs, z=["x"] + ["y"] * 19)
    result = earmark.solve(campaign)
    assert result.status == "optimal" and result.objective == pytest.approx(1019)
