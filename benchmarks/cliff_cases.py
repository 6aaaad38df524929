"""Ordinary synthetic campaigns, for `benchmarks.cliffs`.

The base has five offers, 200 zips, 40 stores, one budget and a cap for each offer. Each other case
adds one twist. A case is a function of the number of customers and a seed.
"""

import numpy as np
import polars as pl

from earmark import Bundle, Campaign, Contact, Launch, Similarity, Volume

OFFERS = ["email", "sms", "postcard", "coupon", "call"]
COST = np.array([0.05, 0.12, 0.7, 1.5, 4.0])
CAPS = {"email": 0.25, "sms": 0.15, "postcard": 0.15, "coupon": 0.10, "call": 0.03}
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def segments(rng, n, count):
    """Assign the customers to segments of uneven sizes."""
    weight = 0.5 + rng.gamma(2.0, size=count)
    return rng.choice(count, n, p=weight / weight.sum())


def homes(rng, n):
    return np.repeat(np.arange(n), rng.choice([1, 2, 3, 4], n, p=[0.5, 0.35, 0.1, 0.05]))[:n]


def people(n, seed=0, scores="fine", zips=200, flat_costs=False):
    """Make the customers.

    The scores are "fine", "cents", "decile" (10 values for each offer), "tree" (16 values) or
    "segment" (8 values).
    """
    rng = np.random.default_rng(seed)
    zip_ = segments(rng, n, zips)
    traits = rng.normal(size=(n, 6)) + 0.3 * rng.normal(size=(zips, 6))[zip_]
    slope = (
        np.random.default_rng(7).normal(size=(6, 5)) * 0.22
        + np.array([0.4, 0.2, 0, 0, 0, 0])[:, None]
    )
    profit = np.array([0.35, 0.42, 1.0, 1.8, 3.5]) * np.exp(traits @ slope) - COST - 0.15
    cost = COST * (
        1 if flat_costs else np.exp(0.25 * traits[:, 2:3] + 0.1 * traits[:, 1:])
    ) + np.zeros((n, 5))
    persona = (traits[:, :3] > 0) @ [1, 2, 4]
    for j in range(5):
        group = None
        if scores == "decile":
            group = profit[:, j].argsort().argsort() * 10 // n
        elif scores == "tree":
            group = (traits[:, np.argsort(-np.abs(slope[:, j]))[:4]] > 0.3) @ [1, 2, 4, 8]
        elif scores == "segment":
            group = persona
        if group is not None:
            profit[:, j] = (np.bincount(group, profit[:, j]) / np.bincount(group).clip(1))[group]
    profit = profit.round(2 if scores == "cents" else 6)
    household = np.empty(n, np.int64)  # housemates share a zip
    household[np.argsort(zip_, kind="stable")] = homes(rng, n) + np.sort(zip_)
    columns = {
        "id": np.arange(n),
        "zip": zip_,
        "store": zip_ * 40 // zips,
        "region": zip_ * 8 // zips,
        "persona": persona,
    }
    columns |= {"household": household, "tier": rng.choice(5, n, p=[0.4, 0.3, 0.15, 0.1, 0.05])}
    columns |= {
        "age": rng.integers(18, 85, n),
        "churn": (1 / (1 + np.exp(1 - traits[:, 4]))).round(4),
    }
    for j, offer in enumerate(OFFERS):
        columns[f"profit_{offer}"] = profit[:, j]
        columns[f"cost_{offer}"] = cost[:, j].round(2 if flat_costs else 4)
    return pl.DataFrame(columns)


def with_base_rules(table, volume=(), **keys):
    """Make a campaign with the base's budget and caps, and further rules."""
    n = len(table)
    rules = [
        Volume(name="budget", of="cost_{action}", max=0.25 * n),
        Volume(name="caps", per="action", max={a: int(share * n) for a, share in CAPS.items()}),
    ]
    keys.setdefault("maximize", "profit_{action}")
    return Campaign(customers=table, id="id", actions=OFFERS, volume=[*rules, *volume], **keys)


def zip_budget():
    return Volume(name="zip budget", of="cost_{action}", per="zip", average=True, max=0.26)


def zip_caps():
    return Volume(
        name="zip caps", per=["zip", "action"], max={a: f"{110 * s:.1f}%" for a, s in CAPS.items()}
    )


def fair(between="zip", **keys):
    return [Similarity(name="fair", between=between, **{"per": "action", "ratio": 1.2} | keys)]


def one_letter():
    return Contact(name="one letter", actions=["postcard", "coupon"], per="household", max=1)


@case
def base(n, seed=0):
    return with_base_rules(people(n, seed))


@case
def zip_budgets(n, seed=0):
    return with_base_rules(people(n, seed), [zip_budget()])


@case
def hard_sim_200(n, seed=0):
    return with_base_rules(people(n, seed), similarity=fair())


# Coarse scores
@case
def decile(n, seed=0):
    return with_base_rules(people(n, seed, "decile"))


@case
def decile_zip_budgets(n, seed=0):
    return with_base_rules(people(n, seed, "decile"), [zip_budget()])


@case
def decile_flat_zip_budgets(n, seed=0):
    return with_base_rules(people(n, seed, "decile", flat_costs=True), [zip_budget()])


@case
def tree_hard_sim(n, seed=0):
    return with_base_rules(people(n, seed, "tree", flat_costs=True), similarity=fair())


@case
def segment_score(n, seed=0):
    return with_base_rules(people(n, seed, "segment", flat_costs=True), [zip_caps()])


@case
def segment_zip_budgets(n, seed=0):
    return with_base_rules(people(n, seed, "segment"), [zip_budget()])


# Similarity. A penalty is for each unit of share and pair, so it is scaled to the size.
def soft(n, seed, zips, ratio=1.2):
    return with_base_rules(
        people(n, seed, zips=zips), similarity=fair(ratio=ratio, penalty=n / zips**2)
    )


@case
def soft_sim_50(n, seed=0):
    return soft(n, seed, 50)


@case
def soft_sim_200(n, seed=0):
    return soft(n, seed, 200)


@case
def soft_sim_500(n, seed=0):
    return soft(n, seed, 500)


@case
def ratio1_gap(n, seed=0):
    return with_base_rules(people(n, seed), similarity=fair(ratio=1, gap=0.005))


@case
def pairs_table(n, seed=0):
    """Each zip is compared with its eight neighbours on a map."""
    near = [
        (a, b)
        for a in range(200)
        for b in range(200)
        if a != b and abs(a % 20 - b % 20) < 2 and abs(a // 20 - b // 20) < 2
    ]
    return with_base_rules(
        people(n, seed),
        similarity=fair(ratio=1.1, pairs=pl.DataFrame(near, ["a", "b"], orient="row")),
    )


@case
def tiny_stores(n, seed=0):
    """Stores of about 40 customers must be reached within 25% of each other."""
    return with_base_rules(
        people(n, seed, zips=n // 40),
        similarity=[Similarity(name="fair", between="zip", ratio=1.25)],
    )


@case
def tiny_store_budgets(n, seed=0):
    return with_base_rules(people(n, seed, zips=n // 40), [zip_budget()])


# Equalities, ratios and overlaps
@case
def exact_counts(n, seed=0):
    table = people(n, seed).with_columns(quota=(pl.len().over("zip") * 0.08).round())
    return with_base_rules(
        table, [Volume(name="exact", actions=["postcard"], per="zip", min="quota", max="quota")]
    )


@case
def exact_spend(n, seed=0):
    table = people(n, seed).with_columns(allowance=(pl.len().over("store") * 0.24).round())
    return with_base_rules(
        table,
        [Volume(name="exact", of="cost_{action}", per="store", min="allowance", max="allowance")],
    )


@case
def ratio_by_zip(n, seed=0):
    rules = [
        Volume(name="roi", of="profit_{action}", over="cost_{action}", per="zip", min=3.0),
        Volume(name="mix", per=["zip", "action"], min="4%", of_sent=True),
    ]
    return with_base_rules(people(n, seed), rules)


def overlapping(table, seed):
    rng, rules = np.random.default_rng(seed), []
    for k in range(50):
        low = int(rng.integers(18, 60))
        where = [
            {"age": {"from": low, "to": low + 20}},
            {"store": rng.choice(40, 8, replace=False).tolist()},
            {"tier": int(rng.integers(5)), "region": rng.choice(8, 4, replace=False).tolist()},
        ][k % 3]
        rules.append(
            Volume(
                name=f"budget {k}",
                of="cost_{action}",
                where=where,
                average=True,
                max=rng.uniform(0.2, 0.28),
            )
        )
    return rules


@case
def budgets_50(n, seed=0):
    return with_base_rules(table := people(n, seed), overlapping(table, seed))


# Priorities, launches, locks, groups
def graded(n, seed, grades, **keys):
    table = people(n, seed)
    urgency = pl.col("churn") if grades is None else (pl.col("churn") * grades).floor()
    return with_base_rules(
        table.with_columns(urgency=urgency),
        [zip_budget()],
        maximize=["urgency", "profit_{action}"],
        **keys,
    )


@case
def priority_5_grades(n, seed=0):
    return graded(n, seed, 5)


@case
def priority_score(n, seed=0):
    return graded(n, seed, None)


def shelf(n, seed, count, each, days=None):
    """Make a catalog, and long scores with about `each` offers a customer."""
    rng = np.random.default_rng(seed)
    channel = rng.choice(3, count, p=[0.5, 0.3, 0.2])
    cost = np.array([0.05, 0.7, 2.0])[channel]
    catalog = pl.DataFrame(
        {
            "action": [f"o{j}" for j in range(count)],
            "cost": cost,
            "channel": np.array(["email", "mail", "call"])[channel],
        }
    )
    if days is not None:
        catalog = catalog.with_columns(day=pl.Series(days))
    drawn = np.sort(rng.integers(count, size=(n, each)), axis=1)
    fresh = np.c_[np.ones(n, bool), np.diff(drawn, axis=1) > 0]
    who, what = np.nonzero(fresh)[0], drawn[fresh]
    pull = np.array([0.3, 1.0, 2.2])[channel] * rng.lognormal(0, 0.25, count)
    profit = (
        pull[what] * rng.lognormal(0, 0.5, n)[who] * rng.lognormal(0, 0.5, len(who)) - cost[what]
    )
    scores = pl.DataFrame(
        {"id": who, "action": catalog["action"].gather(what), "profit": profit.round(5)}
    )
    customers = pl.DataFrame(
        {"id": np.arange(n), "household": homes(rng, n), "store": segments(rng, n, 40)}
    )
    return {
        "customers": customers,
        "catalog": catalog,
        "scores": scores,
        "id": "id",
        "maximize": "profit",
    }


def budget(n, each):
    return Volume(name="budget", of="cost", max=each * n)


@case
def catalog_100(n, seed=0):
    """This is `launches_100` without its launches."""
    return Campaign(**shelf(n, seed, 100, 10), volume=[budget(n, 0.4)])


@case
def launches_100(n, seed=0):
    return Campaign(
        **shelf(n, seed, 100, 10),
        volume=[budget(n, 0.4)],
        launch=[Launch(name="creatives", cost=0.004 * n, at_most=25)],
    )


@case
def launch_minima_contact(n, seed=0):
    return Campaign(
        **shelf(n, seed, 20, 6),
        volume=[budget(n, 0.6)],
        max_actions=2,
        contact=[Contact(name="one letter", actions={"channel": "mail"}, per="household", max=1)],
        launch=[Launch(name="print runs", cost=0.005 * n, min=int(0.08 * n))],
    )


@case
def launch_by_store(n, seed=0):
    """Each store runs an offer for at least 5% of an average store, or not at all."""
    return with_base_rules(
        people(n, seed),
        launch=[Launch(name="kits", per=["store", "action"], cost=n / 4000, min=n // 800)],
    )


def locks(n, seed):
    rng = np.random.default_rng(seed)
    ids = rng.choice(n, int(0.3 * n), replace=False)
    return pl.DataFrame(
        {
            "id": ids,
            "action": rng.choice(OFFERS[:3], len(ids), p=[0.6, 0.3, 0.1]),
            "give": rng.random(len(ids)) < 0.7,
        }
    )


@case
def locks_30(n, seed=0):
    return with_base_rules(people(n, seed), [zip_budget()], locks=locks(n, seed))


@case
def holdout_households(n, seed=0):
    return with_base_rules(
        people(n, seed), contact=[one_letter()], holdout="10%", holdout_by="household", seed=seed
    )


@case
def personalize_20000(n, seed=0):
    table = people(n, seed).with_columns(
        cell=pl.col("zip") * 100 + (pl.col("churn").rank("ordinal") - 1) * 100 // n
    )
    return with_base_rules(table, [zip_budget()], personalize_by="cell")


@case
def personalize_across(n, seed=0):
    """The 20,000 groups cut across the zips."""
    table = people(n, seed).with_columns(
        cell=(pl.col("profit_coupon").rank("ordinal").cast(pl.Int64) - 1) * 20_000 // n
    )
    return with_base_rules(table, [zip_budget()], personalize_by="cell")


@case
def bundles(n, seed=0):
    both = [(a, b) for i, a in enumerate(OFFERS) for b in OFFERS[i + 1 :]]
    table = people(n, seed).with_columns(
        **{f"{a}_{b}": 0.85 * (pl.col(f"profit_{a}") + pl.col(f"profit_{b}")) for a, b in both}
    )
    return with_base_rules(
        table, [zip_budget()], bundle=[Bundle(actions=[a, b], value=f"{a}_{b}") for a, b in both]
    )


# Households and calendars
@case
def household_spend(n, seed=0):
    return with_base_rules(
        people(n, seed),
        max_actions=2,
        contact=[Contact(name="spend", of="cost_{action}", per="household", max=4.5)],
    )


@case
def household_zip_budgets(n, seed=0):
    return with_base_rules(people(n, seed), [zip_budget()], contact=[one_letter()])


@case
def monthly_history(n, seed=0):
    """A quarter has 36 sends, and each customer had about twelve contacts in the year before."""
    rng, start = np.random.default_rng(seed + 1), np.datetime64("2027-01-15")
    keys = shelf(n, seed, 36, 10, start + np.arange(36) * 5 // 2)
    channel = rng.choice(3, 12 * n, p=[0.7, 0.2, 0.1])
    history = pl.DataFrame(
        {
            "id": rng.integers(n, size=12 * n),
            "day": start - rng.integers(1, 366, 12 * n),
            "channel": pl.Series(["email", "mail", "call"]).gather(channel),
            "cost": np.array([0.05, 0.7, 2.0])[channel],
        }
    )
    return Campaign(
        **keys,
        history=history,
        day="day",
        max_actions="any",
        volume=[Volume(name="budget", of="cost", period="month", max=0.6 * n)],
        contact=[
            Contact(name="two a month", max=2, period="month"),
            Contact(name="three calls", actions={"channel": "call"}, max=3, count_history=True),
        ],
    )


def daily(n, seed, **keys):
    contact = [
        Contact(name="two a week", max=2, days=7),
        Contact(name="three a home", per="household", max=3, days=7),
    ]
    return Campaign(
        **shelf(n, seed, 30, 30, np.arange(30)),
        day="day",
        max_actions="any",
        contact=contact,
        volume=[budget(n, 1.5)],
        **keys,
    )


@case
def daily_30(n, seed=0):
    return daily(n, seed)


# Infeasible, and (tight_) only just feasible
def reach(share):
    return Volume(name="reach", per="zip", min=share)


@case
def infeasible_base(n, seed=0):
    return with_base_rules(people(n, seed), [Volume(name="reach", min="70%")])


@case
def tight_zip_budgets(n, seed=0):
    return with_base_rules(people(n, seed), [zip_budget(), reach("66%")])


@case
def infeasible_zip_budgets(n, seed=0):
    return with_base_rules(people(n, seed), [zip_budget().replace(max=0.15), reach("66%")])


@case
def infeasible_sim(n, seed=0):
    need = Volume(name="flagship", actions=["call"], where={"store": 3}, min="6%")
    return with_base_rules(people(n, seed), [need], similarity=fair())


@case
def tight_budgets_50(n, seed=0):
    return with_base_rules(
        table := people(n, seed), [*overlapping(table, seed), Volume(name="reach", min="66%")]
    )


@case
def infeasible_budgets_50(n, seed=0):
    return with_base_rules(
        table := people(n, seed),
        [
            *(r.replace(max=0.7 * r.max) for r in overlapping(table, seed)),
            Volume(name="reach", min="66%"),
        ],
    )


@case
def infeasible_households(n, seed=0):
    return with_base_rules(
        people(n, seed),
        [reach("62%")],
        contact=[Contact(name="one a home", per="household", max=1)],
    )


@case
def infeasible_launches(n, seed=0):
    return Campaign(
        **shelf(n, seed, 20, 6),
        volume=[budget(n, 0.6), Volume(name="reach", min="85%")],
        launch=[Launch(name="creatives", at_most=4)],
    )
