"""Seeded random campaigns with every kind of rule, and their optima by listing every plan.

The rules are read here as docs/contacts.md words them, with no code of Earmark's.
"""

import itertools

import numpy as np
import polars as pl
from scipy.optimize import linprog

from earmark import Campaign, Conflict, Contact, Requires, Similarity, Volume

CHANNELS = ["call", "mail", "text"]


def random_calendar(seed, customers=None, each=3.5):
    rng = np.random.default_rng(seed)
    count, actions = customers or int(rng.integers(3, 14)), int(rng.integers(4, 9))
    catalog = pl.DataFrame(
        {
            "offer": [f"o{k}" for k in range(actions)],
            "day": rng.integers(1, 12, actions),
            "channel": [CHANNELS[k % 3] for k in rng.permutation(actions)],
            "cost": rng.choice([0, 0.1, 0.2, 1.5], actions),
        }
    )
    home = rng.permutation(np.arange(count) // rng.integers(1, 3))
    people = pl.DataFrame(
        {"id": [f"c{k}" for k in range(count)], "home": home, "zip": rng.integers(2, size=count)}
    ).with_columns(age=rng.integers(20, 60, count), cap=1 + pl.col("home") % 2)
    who, what = np.nonzero(rng.random((count, actions)) < each / actions)
    who, what = np.r_[who, 0, 1], np.r_[what, 0, 1]
    profit = rng.normal(0.7, 1, len(who)).round(rng.choice([0, 1, 4]))
    scores = pl.DataFrame(
        {"id": people["id"][who], "offer": catalog["offer"][what], "profit": profit}
    ).with_columns(load=rng.uniform(0, 2, len(who)).round(1))
    scores = scores.unique(["id", "offer"], keep="first", maintain_order=True)
    history = pl.DataFrame(
        {
            "id": people["id"][rng.integers(count, size=count)],
            "day": rng.integers(-5, 3, count),
            "channel": rng.choice(CHANNELS, count),
            "cost": 0.2,
        }
    )

    def selector():
        kinds = [{"channel": str(rng.choice(CHANNELS))}, {"channel": {"not": "call"}}]
        return [*kinds, {"day": {"from": int(catalog["day"].median())}}][rng.integers(3)]

    def shared(per=True):
        keys = {}
        if rng.random() < 0.25:
            keys["where"] = {"age": {"to": int(people["age"].median()) + 1}}
        if per:
            keys["per"] = [[], [], ["home"], ["channel"], ["home", "channel"]][rng.integers(5)]
        return keys

    contact, conflict, requires, volume = [], [], [], []
    for _ in range(rng.integers(3)):
        keys = shared() | ({"actions": selector()} if rng.random() < 0.6 else {})
        kind = rng.integers(6)
        if kind == 0:
            keys |= {"min": 1, "per": ["home"]}
        elif kind == 1:
            keys |= {"of": "load", "max": 2.0, "min": [None, 0.3][rng.random() < 0.2]}
        else:
            keys |= [{"max": 1}, {"max": "cap"}, {"of": "cost", "max": 0.3}][rng.integers(3)]
            keys |= {"days": int(rng.integers(1, 9))} if kind > 2 else {}
        contact.append(Contact(**keys))
    for _ in range(rng.integers(3)):
        days = [None, 1, 4, 8][rng.integers(4)]
        conflict.append(Conflict(first=selector(), then=selector(), days=days, **shared()))
    if rng.random() < 0.4 or not contact + conflict:
        names = rng.permutation(catalog["offer"]).tolist()
        requires.append(Requires(actions=names[:2], needs=names[2:4], **shared(per=False)))
    for _ in range(rng.integers(4)):
        volume.append(
            [
                Volume(of="cost", max=round(count * rng.uniform(0.05, 0.5), 1)),
                Volume(per="day", max=max(count // 4, 1)),
                Volume(actions=selector(), per="zip", min=float(rng.integers(count // 5 + 2))),
                Volume(of="load", max=0.5 * count, penalty=0.6),
            ][rng.integers(4)]
        )
    fair = [Similarity(between="zip", ratio=1.2, gap=0.2)] * (rng.random() < 0.3)
    timed = any(rule.days for rule in contact + conflict)
    return Campaign(
        **{"customers": people, "scores": scores.sample(fraction=1, shuffle=True, seed=seed)},
        **{"catalog": catalog, "history": history if timed else None},
        **{"id": "id", "action_column": "offer", "day": "day", "maximize": "profit"},
        max_actions=["any", 2, 3, "cap"][rng.integers(4)],
        **{"contact": contact, "conflict": conflict, "requires": requires},
        **{"volume": volume, "similarity": fair},
    )


def _passes(tests, row):
    if not isinstance(tests, dict):
        return tests is None or row.get("offer") in tests

    def holds(test, value):
        if isinstance(test, list):
            return value in test
        inside = test.get("from", value) <= value <= test.get("to", value)
        return inside and not ("not" in test and holds(test["not"], value))

    return all(holds(test, row[column]) for column, test in tests.items())


def contacts_of(campaign, table):
    rows = table.join(campaign.customers, on="id")
    return (
        rows.join(campaign.catalog, on="offer").to_dicts() if "offer" in table else rows.to_dicts()
    )


def allowed(campaign, members, plan, past):
    """Whether one household's plan keeps the rules within it."""
    for member in members:
        most = member.get(campaign.max_actions, campaign.max_actions)
        if most != "any" and sum(c["id"] == member["id"] for c in plan) > most:
            return False

    def circle(rule, row):
        return tuple(row[c] for c in rule.per) + (() if "home" in rule.per else (row["id"],))

    for rule in campaign.contact:
        own, old = (
            [c for c in rows if _passes(rule.where, c) and _passes(rule.actions, c)]
            for rows in (plan, past if rule.days else [])
        )

        def total(rows, key, days=None, rule=rule):
            inside = [
                c for c in rows if circle(rule, c) == key and c["day"] in (days or [c["day"]])
            ]
            return sum(c.get(rule.of, 1) for c in inside)

        for c in own if rule.max is not None else []:
            runs = [range(d, d + rule.days) for d in range(-20, 20)] if rule.days else [None]
            for days in runs:
                new, key = total(own, circle(rule, c), days), circle(rule, c)
                if new > 0 and new + total(old, key, days) > c.get(rule.max, rule.max) + 1e-9:
                    return False
        slots = [a for a in campaign.catalog.to_dicts() if _passes(rule.actions, a)]
        for member in (m for m in members if rule.min and _passes(rule.where, m)):
            if any(total(own, circle(rule, member | a)) < rule.min - 1e-9 for a in slots):
                return False
    for rule in campaign.conflict:
        history = past if rule.days else []
        pairs = [*itertools.product(plan + history, plan), *itertools.product(plan, history)]
        for one, other in pairs:
            if (
                one.get("offer") != other.get("offer")
                and _passes(rule.first, one) and _passes(rule.then, other)
                and _passes(rule.where, one) and _passes(rule.where, other)
                and circle(rule, one) == circle(rule, other)
                and (not rule.days or 0 <= other["day"] - one["day"] < rule.days)
            ):  # fmt: skip
                return False
    return all(
        any(o["id"] == c["id"] and _passes(rule.needs, o) for o in plan)
        for rule in campaign.requires
        for c in plan
        if _passes(rule.actions, c) and _passes(rule.where, c)
    )


def households(campaign, pairs):
    past = [] if campaign.history is None else contacts_of(campaign, campaign.history)
    for (home,), members in campaign.customers.group_by("home", maintain_order=True):
        yield (
            members.to_dicts(),
            *([c for c in rows if c["home"] == home] for rows in (pairs, past)),
        )


def rows_on_totals(campaign):
    """(what a contact adds, limit, penalty)."""
    people = campaign.customers
    for rule in campaign.volume:
        way, bound = (1, rule.max) if rule.min is None else (-1, rule.min)
        column = rule.per[0] if rule.per else None
        table = people if column == "zip" else campaign.catalog
        for label in set(table[column]) if column else [None]:

            def adds(c, rule=rule, way=way, column=column, label=label):
                return (
                    way * c.get(rule.of, 1) * (_passes(rule.actions, c) and c.get(column) == label)
                )

            yield adds, way * bound, rule.penalty
    sizes = dict(people["zip"].value_counts().rows())
    for rule, (a, b) in itertools.product(campaign.similarity, itertools.permutations(sizes, 2)):
        weights = {a: 1 / sizes[a], b: -rule.ratio / sizes[b]}
        yield lambda c, weights=weights: weights[c["zip"]], rule.gap, None


def optima(campaign):
    """Of a mixture of plans, and of a list. None where there is none."""
    plans = []
    for k, (members, own, past) in enumerate(
        households(campaign, contacts_of(campaign, campaign.scores))
    ):
        sets = (list(s) for n in range(len(own) + 1) for s in itertools.combinations(own, n))
        plans += [(k, plan) for plan in sets if allowed(campaign, members, plan, past)]
    rows, homes = list(rows_on_totals(campaign)), campaign.customers["home"].n_unique()
    if len({k for k, _ in plans}) < homes:
        return None, None
    soft = [k for k, row in enumerate(rows) if row[2]]
    matrix = [[sum(map(adds, plan)) for _, plan in plans] for adds, _, _ in rows]
    matrix = np.c_[np.reshape(matrix, (len(rows), len(plans))), -np.eye(len(rows))[:, soft]]
    gain = [sum(c["profit"] for c in plan) for _, plan in plans] + [-rows[k][2] for k in soft]
    one = np.arange(homes)[:, None] == [k for k, _ in plans] + [-1] * len(soft)
    given = (-np.array(gain), matrix, [row[1] for row in rows], one, np.ones(homes))
    answers = (
        linprog(
            *given, integrality=[whole] * len(plans) + [0] * len(soft), options={"mip_rel_gap": 0}
        )
        for whole in (0, 1)
    )
    return tuple(None if answer.status == 2 else -answer.fun for answer in answers)


def keeps_rules(campaign, assignment):
    sent = contacts_of(campaign, assignment.join(campaign.scores, on=["id", "offer"]))
    assert len(sent) == assignment.height
    totals = (
        sum(map(adds, sent)) <= limit + 1e-9 or fine
        for adds, limit, fine in rows_on_totals(campaign)
    )
    return all(totals) and all(allowed(campaign, *own) for own in households(campaign, sent))
