"""A small synthetic campaign whose features can be switched on, and its plain program.

The program is written over single pairs, from the tables alone, with no code of Earmark's. Its
rules within a household form a bipartite graph, so its relaxation is as tight as a mix of plans.
"""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse
from scipy.optimize import linprog

from earmark import Bundle, Campaign, Contact, Launch, Volume

FEATURES = (
    *("households", "history", "holdout", "long", "bundles", "soft", "infeasible", "time"),
    *("columns", "locks", "priorities", "launches"),
)

CUSTOMERS = 240
BUDGET = 60.0
CATALOG = pl.DataFrame(
    {
        "action": ["news", "sale", "letter", "brochure"],
        "channel": ["email", "email", "mail", "mail"],
        "day": [3, 5, 8, 9],
        "cost": [0.1, 0.1, 1.0, 1.5],
        "setup": [5.0, 5.0, 8.0, 12.0],
    }
)
ACTIONS = CATALOG["action"].to_list()
BUNDLE = ["news", "letter"]
LOCKED_IN = ["C231", "C232", "C233", "C234"]  # for the letter; each lives alone
WITHHELD = [f"C{k:03d}" for k in range(30)]  # the sale
MOST_LAUNCHED = 3
LEAST_LAUNCHED = 6
DAY_0 = date(2027, 3, 25)  # so that the e-mails fall in March, and the mail in April


def with_dates(table):
    return table.with_columns(day=DAY_0 + pl.duration(days="day"))


class Limit(NamedTuple):
    """`weights . x <= most`, over customers x options."""

    rule: str
    weights: np.ndarray
    most: float
    penalty: float | None = None
    holds_in_apply: bool = False


@dataclass(frozen=True)
class World:
    features: frozenset
    seed: int = 0

    def has(self, feature):
        return feature in self.features

    @property
    def draws_households(self):
        """Some worlds keep the default of `holdout_by`, and the others split their households."""
        return self.has("households") and not self.has("soft")

    @property
    def options(self):
        return [*ACTIONS, "pack"] if self.has("bundles") else ACTIONS

    @cached_property
    def people(self):
        rng = np.random.default_rng(self.seed)
        homes = rng.permutation(np.sort(rng.integers(CUSTOMERS // 2, size=CUSTOMERS)))
        people = pl.DataFrame(
            {
                "id": [f"C{k:03d}" for k in range(CUSTOMERS)],
                "home": [f"H{home}" for home in homes],
                "zone": rng.choice(["north", "south", "west"], CUSTOMERS),
                "opted_out": rng.choice(["yes", "no"], CUSTOMERS, p=[0.1, 0.9]),
                "fee": rng.integers(3, size=CUSTOMERS) / 4,
                "urgent": rng.random(CUSTOMERS) < 0.15,
            }
        )
        if not self.has("locks"):
            return people
        is_locked = pl.col("id").is_in(LOCKED_IN)
        return people.with_columns(
            home=pl.when(is_locked).then("id").otherwise("home"),
            opted_out=pl.when(is_locked).then(pl.lit("no")).otherwise("opted_out"),
        )

    @cached_property
    def profit(self):
        """Customers x options; NaN where not eligible."""
        rng = np.random.default_rng(self.seed + 100)
        profit = rng.normal(1, 1.5, (CUSTOMERS, 5))
        profit[:, :2][rng.random((CUSTOMERS, 2)) < 0.2] = np.nan
        profit[:, 4] += profit[:, 0] + profit[:, 2]
        return profit[:, : len(self.options)]

    @cached_property
    def history(self):
        """Some of it is too old to count, and some is of people who are no customers."""
        rng = np.random.default_rng(self.seed + 200)
        contacted = self.people[rng.choice(CUSTOMERS, 60, replace=False)].select("id", "home")
        rows = contacted.with_columns(
            channel=rng.choice(["email", "mail"], 60), day=rng.choice([-40, 0, 1], 60)
        )
        if self.has("locks"):
            rows = rows.filter(~pl.col("id").is_in(LOCKED_IN))
        if not self.has("households"):
            return rows
        others = rows[:8].with_columns(id="gone " + pl.col("id"), channel=pl.lit("mail"))
        return pl.concat([others, rows[8:]])

    @property
    def tables(self):
        """The keys of a campaign, or the arguments of `apply`."""
        scores = self.profit
        name = "p"
        if self.has("columns"):
            scores = scores + self.people["fee"].to_numpy()[:, None]
            scores[:, :4] += CATALOG["cost"].to_numpy()
            name = "g"
        columns = [f"{name}_{option}" for option in self.options]
        wide = pl.DataFrame(scores, columns).fill_nan(None)
        tables = {"customers": self.people.hstack(wide)}
        if self.has("long"):
            scores = wide.with_columns(id=self.people["id"]).unpivot(index="id").drop_nulls()
            scores = scores.select(
                "id", pl.col("value").alias(name), action=pl.col("variable").str.slice(2)
            )
            tables = {"customers": self.people, "scores": scores}
        if self.has("history"):
            tables["history"] = with_dates(self.history)
        return tables

    @property
    def campaign(self):
        volume = [
            Volume(name="budget", of="cost", max=BUDGET),
            Volume(name="opt-outs", where={"opted_out": "yes"}, max=0),
        ]
        contact = []
        if self.has("soft"):
            volume.append(Volume(name="zones", per="zone", actions=["sale"], max=8, penalty=0.7))
        if self.has("infeasible"):
            volume.append(Volume(name="reach", actions={"channel": "mail"}, min=125))
        if self.has("households"):
            mail = {"channel": "mail"}
            contact.append(Contact(name="one a home", actions=mail, per="home", max=1, days=30))
        if self.has("history"):
            contact.append(Contact(name="one a week", actions={"channel": "email"}, max=1, days=7))
        if self.has("time"):
            volume.append(Volume(name="desk", max=75, days=3))
            volume.append(Volume(name="zone a month", per="zone", max=40, period="month"))
            mail = {"channel": "mail"}
            contact.append(Contact(name="one a month", actions=mail, max=1, period="month"))
        value = "p" if self.has("long") else "p_{action}"
        bundle = Bundle(name="pack", actions=BUNDLE, value=value)
        return Campaign(
            **self.tables,
            **self._steering(),
            catalog=with_dates(CATALOG),
            id="id",
            day="day",
            maximize=[{"sale": "urgent"}, value] if self.has("priorities") else value,
            max_actions=2,
            holdout="20%" if self.has("holdout") else None,
            holdout_by="id" if self.has("holdout") and not self.draws_households else None,
            seed=0,
            volume=volume,
            contact=contact,
            bundle=[bundle] if self.has("bundles") else [],
        )

    def _steering(self):
        keys = {}
        if self.has("columns") and self.has("long"):
            keys["columns"] = {"p": "g - fee - coalesce(cost, 0)"}
        elif self.has("columns"):
            keys["columns"] = {"p_{action}": "g_{action} - fee - cost"}
            keys["columns"] |= {"p_pack": "g_pack - fee"} if self.has("bundles") else {}
        if self.has("locks"):
            rows = [(id, "letter", "yes") for id in LOCKED_IN]
            rows += [(id, "sale", "no") for id in WITHHELD]
            keys["locks"] = pl.DataFrame(rows, ["id", "action", "give"], orient="row")
        if self.has("launches"):
            keys["launch"] = Launch(
                name="offers", cost="setup", min=LEAST_LAUNCHED, at_most=MOST_LAUNCHED
            )
        return keys

    def per_option(self, by_action):
        """A bundle counts toward each of its actions."""
        by_action = np.asarray(by_action, float)
        in_bundle = by_action[np.isin(ACTIONS, BUNDLE)].sum()
        return np.r_[by_action, in_bundle][: len(self.options)]

    def limits(self, budget=BUDGET):
        people = self.people
        everyone = np.ones(CUSTOMERS)
        count = self.per_option([1, 1, 1, 1])
        mail = self.per_option(CATALOG["channel"] == "mail")
        yield Limit("budget", np.outer(everyone, self.per_option(CATALOG["cost"])), budget)
        opted_out = np.outer(people["opted_out"] == "yes", count)
        yield Limit("opt-outs", opted_out, 0, holds_in_apply=True)
        if self.has("soft"):
            sale = self.per_option(CATALOG["action"] == "sale")
            for zone in set(people["zone"]):
                yield Limit("zones", np.outer(people["zone"] == zone, sale), 8, penalty=0.7)
        if self.has("infeasible"):
            yield Limit("reach", -np.outer(everyone, mail), -125)
        if self.has("households"):
            yield from self._one_each("one a home", "home", "mail")
        if self.has("history"):
            yield from self._one_each("one a week", "id", "email")
        if self.has("time"):
            yield from self._over_time()
        if self.has("locks"):
            letter, sale = (
                self.per_option(CATALOG["action"] == name) for name in ("letter", "sale")
            )
            for id in LOCKED_IN:
                yield Limit("locks", -np.outer(people["id"] == id, letter), -1, None, True)
            yield Limit("locks", np.outer(people["id"].is_in(WITHHELD), sale), 0, None, True)
        for customer in np.eye(CUSTOMERS):
            options = np.outer(customer, np.ones(len(self.options)))
            yield Limit("max_actions", options, 1 if self.has("bundles") else 2, None, True)

    def _over_time(self):
        history = self.history if self.has("history") else self.history.clear()

        def left(rule, most, first, last, people, past):
            inside = pl.col("day").is_between(first, last)
            weights = np.outer(people, self.per_option(CATALOG.select(inside).to_series()))
            return Limit(rule, weights, max(most - len(past.filter(inside)), 0))

        for first in range(10):
            yield left("desk", 75, first, first + 2, np.ones(CUSTOMERS), history)
        for (zone,), members in self.people.group_by("zone"):
            past = history.join(members, on="id")
            for month in [(-24, 6), (7, 36)]:
                yield left("zone a month", 40, *month, self.people["zone"] == zone, past)
        mail = self.per_option(CATALOG["channel"] == "mail")
        for customer in np.eye(CUSTOMERS):
            yield Limit("one a month", np.outer(customer, mail), 1, holds_in_apply=True)

    def _one_each(self, rule, column, channel):
        recent = self.history.filter(pl.col("day") >= 0, channel=channel)
        already = set(recent[column]) if self.has("history") else set()
        actions = self.per_option(CATALOG["channel"] == channel)
        for label in set(self.people[column]):
            weights = np.outer(self.people[column] == label, actions)
            yield Limit(rule, weights, 0 if label in already else 1, holds_in_apply=True)

    def optimum(self, held_out, rules=None, budget=BUDGET, whole=False):
        """Under these rules, or all. None if there is no policy."""
        kept = None if rules is None else {*rules, "max_actions"}
        limits = [limit for limit in self.limits(budget) if kept is None or limit.rule in kept]
        is_open = ~np.isnan(self.profit) & ~self.people["id"].is_in(held_out).to_numpy()[:, None]
        launches = self.has("launches") and (kept is None or "offers" in kept)
        if self.has("priorities"):
            urgent = np.outer(self.people["urgent"], self.per_option(CATALOG["action"] == "sale"))
            hard = [limit for limit in limits if not limit.penalty]
            if (best := self._best(urgent, hard, is_open, launches, setup=0)) is None:
                return None
            limits.append(Limit("priority", -urgent, 1e-9 - best))
        return self._best(self.profit, limits, is_open, launches, int(launches), whole)

    def _best(self, objective, limits, is_open, launches, setup, whole=False):
        """The columns are the open pairs, the soft limits' excess, and the actions' launches."""
        soft = [k for k, limit in enumerate(limits) if limit.penalty]
        on_pairs = np.array([limit.weights[is_open] for limit in limits])
        no_launch = np.zeros((len(limits), len(ACTIONS)))
        blocks = [[sparse.csr_array(on_pairs), -np.eye(len(limits))[:, soft], no_launch]]
        most = [limit.most for limit in limits]
        for one in np.eye(len(ACTIONS)) if launches else ():
            has_it = np.outer(np.ones(CUSTOMERS), self.per_option(one))[is_open]
            blocks += [
                [[has_it], None, [-CUSTOMERS * one]],
                [[-has_it], None, [LEAST_LAUNCHED * one]],
            ]
            most += [0, 0]
        if launches:
            blocks.append([None, None, np.ones((1, len(ACTIONS)))])
            most.append(MOST_LAUNCHED)
        answer = linprog(
            c=np.r_[
                -objective[is_open], [limits[k].penalty for k in soft], setup * CATALOG["setup"]
            ],
            A_ub=sparse.block_array(blocks),
            b_ub=most,
            bounds=[(0, 1)] * is_open.sum() + [(0, None)] * len(soft) + [(0, 1)] * len(ACTIONS),
            integrality=[whole] * is_open.sum() + [0] * len(soft) + [launches] * len(ACTIONS),
            options={"mip_rel_gap": 0},
        )
        return None if answer.status == 2 else -answer.fun

    def as_matrix(self, assignment):
        """Customers x options, from a long list."""
        given = np.zeros(self.profit.shape)
        for (customer,), rows in assignment.group_by("id"):
            options = rows["action"].to_list()
            if self.has("bundles") and sorted(options) == sorted(BUNDLE):
                options = ["pack"]
            given[self.people["id"].index_of(customer), np.isin(self.options, options)] = 1
        assert not np.isnan(self.profit[given > 0]).any()
        return given

    def broken(self, assignment, in_apply=False):
        """The names of the hard rules that a list breaks."""
        given = self.as_matrix(assignment)
        sent = assignment["action"].value_counts()["count"]
        is_launched_wrong = len(sent) > MOST_LAUNCHED or (
            not in_apply and sent.min() < LEAST_LAUNCHED
        )
        return ({"offers"} if self.has("launches") and is_launched_wrong else set()) | {
            limit.rule
            for limit in self.limits()
            if not limit.penalty and (limit.holds_in_apply or not in_apply)
            if (limit.weights * given).sum() > limit.most + 1e-9
        }
