"""Define the `Campaign`, which has the same keys in a file and in Python; see docs/campaign.md."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import PrivateAttr, model_validator

from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.keys.file import read_keys
from earmark._campaign.keys.size_limits import refuse_oversized
from earmark._campaign.rules import values
from earmark._campaign.rules.kinds.conflict import Conflict
from earmark._campaign.rules.kinds.contact import Contact
from earmark._campaign.rules.kinds.launch.keys import Launch
from earmark._campaign.rules.kinds.requires import Requires
from earmark._campaign.rules.kinds.similarity.keys import Similarity
from earmark._campaign.rules.kinds.volume.keys import Volume
from earmark._campaign.rules.registry import KINDS, LOCKS, locks_rule, objective_rule
from earmark._campaign.rules.rule import Rule
from earmark._io.labels.spelling import StatedSpelling
from earmark._io.tables.dates import DateOrder
from earmark._io.tables.source import TableSource, as_path
from earmark._runtime.errors import MOST_FAULTS, InputError, did_you_mean
from earmark._runtime.limits import OPTIONS
from earmark._runtime.validation import StrictModel, as_items, item_label

TABLE_KEYS = ("customers", "scores", "catalog", "history", "locks")
_OBJECTIVE_KEYS = ("maximize", "minimize")


class Bundle(StrictModel):
    """A `Bundle` is a set of actions that are given together, with an objective value of its own.

    Args:
        actions: The names of two or more actions.
        value: A column or a number, which replaces the actions' own objective values.
        name: The bundle's name in the outputs. The default is the actions, joined by "+".
    """

    # These two have the same meaning as in `Rule`.
    selection_keys: ClassVar[tuple[str, ...]] = ("actions",)
    by_action_keys: ClassVar[tuple[str, ...]] = ()

    actions: values.Names
    value: values.Quantity
    name: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.actions) < 2:
            raise ValueError("a bundle needs at least two `actions`")
        if isinstance(self.value, Mapping):
            raise ValueError("`value` is a column or a number")
        return self

    @property
    def label(self) -> str:
        """Return the bundle's name in the outputs."""
        return self.name or "+".join(self.actions)


class Campaign(StrictModel):
    """A `Campaign` names the customers, the actions, the objective and the rules.

    Each table may be a path, a `TableFile`, a `Query` or a data frame.

    Args:
        customers: A table with one row per customer. It may be left out if `scores` is given.
        scores: A table with one row per customer and eligible action.
        catalog: A table with one row per action.
        history: A table of earlier contacts, for rules with `days`, `period` or `count_history`.
        locks: A table of pairs that are given whatever they earn or, where `give` is no, withheld.
        id: The column of customer ids.
        actions: The actions' names. With a `catalog`, the default is all of its actions.
        action_column: The column that names actions in the tables. Default "action".
        day: The column of days in the catalog and the history.
        date_order: The order of day, month and year in dates like 03/04/27: "dmy", "mdy" or "ymd".
        time_zone: The zone in which days begin and end, such as "Asia/Tokyo".
        spelling: By column, "exact" if labels that resemble each other are different ones, or
            "loose" if they are the same. "open" allows labels that rules, the catalog or the
            customers do not have.
        columns: Computed columns: by name, a SQL expression over one row.
        maximize: The quantity to maximize, or a list of them with the most important first. A blank
            means "not eligible".
        minimize: The quantity or quantities to minimize, in place of `maximize`.
        give_up: A share like "2%" by which an earlier objective may fall short of its best, or a
            list with a share for each but the last.
        max_actions: The most actions for one customer: a number, a column, or "any". Default 1.
        min_actions: The fewest actions for one customer: a number or a column. Default 0.
        personalize_by: A column whose customers share one policy.
        holdout: A share like "10%" of the customers who get nothing, as a control group.
        holdout_by: A column, such as the household, whose customers are held out together. By
            default, the column by which a contact or conflict rule groups customers. Name the
            `id` to draw each customer alone.
        holdout_where: Only these customers can be held out: a column and a test for each.
        seed: A whole number or text, such as "2027-03", from which ties are broken and the
            holdout is drawn. It must be stated with a `holdout`.
        volume: `Volume` rules.
        similarity: `Similarity` rules.
        contact: `Contact` rules.
        conflict: `Conflict` rules.
        requires: `Requires` rules.
        launch: `Launch` rules.
        bundle: `Bundle`s of actions.
    """

    customers: TableSource | None = None
    actions: values.Names | None = None
    id: str | None = None
    maximize: values.Objectives | None = None
    minimize: values.Objectives | None = None
    give_up: values.GiveUp | None = None
    max_actions: values.CountOrColumn = 1
    min_actions: values.CountOrColumn = 0
    personalize_by: str | None = None
    scores: TableSource | None = None
    action_column: str | None = None
    catalog: TableSource | None = None
    history: TableSource | None = None
    locks: TableSource | None = None
    day: str | None = None
    date_order: DateOrder | None = None
    time_zone: values.TimeZone | None = None
    spelling: Mapping[str, StatedSpelling] = {}
    columns: values.Formulas = {}
    holdout: values.Share | None = None
    holdout_by: str | None = None
    holdout_where: values.Where = {}
    seed: values.Seed = 0
    volume: Annotated[Sequence[Volume], values.OneOrMore] = []
    similarity: Annotated[Sequence[Similarity], values.OneOrMore] = []
    contact: Annotated[Sequence[Contact], values.OneOrMore] = []
    conflict: Annotated[Sequence[Conflict], values.OneOrMore] = []
    requires: Annotated[Sequence[Requires], values.OneOrMore] = []
    launch: Annotated[Sequence[Launch], values.OneOrMore] = []
    bundle: Annotated[Sequence[Bundle], values.OneOrMore] = []

    _file: Path | None = PrivateAttr(None)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Campaign":
        """Read a TOML campaign file. Paths in it are relative to the file."""
        path = as_path(path)
        keys = read_keys(path, TABLE_KEYS)
        try:
            campaign = cls(**keys)
        except InputError as error:
            lines = (f"{path.name}: {line}" for line in str(error).splitlines())
            raise InputError("\n".join(lines)) from None
        campaign._file = path
        return campaign

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some keys changed."""
        copy = super().replace(**changes)
        copy._file = self._file
        return copy

    @property
    def _goals(self) -> Sequence[Quantity]:
        """Return the quantities to maximize or minimize, the most important first."""
        return as_items(self.minimize if self.maximize is None else self.maximize)

    @property
    def _goal(self) -> Quantity:
        """Return the last objective, which is the profit or the cost."""
        return self._goals[-1]

    @property
    def _give_ups(self) -> list[float]:
        """Return the share that each objective but the last may give up."""
        given = self.give_up or "0%"
        shares = given if isinstance(given, list) else [given] * (len(self._goals) - 1)
        return [values.share(share) or 0.0 for share in shares]

    @property
    def _priorities(self) -> dict[str, Rule]:
        """Return a rule for each objective but the last. Planning sets its bound later."""
        return {
            f"priority {rank}": objective_rule(goal)
            for rank, goal in enumerate(self._goals[:-1], start=1)
        }

    @property
    def _implied_rules(self) -> dict[str, Rule]:
        """Return the rules that stand for the locks and for the earlier objectives."""
        for_locks = {} if self.locks is None else {LOCKS: locks_rule()}
        return {**for_locks, **self._priorities}

    @property
    def _all_rules(self) -> dict[str, Rule]:
        return self.rules | self._implied_rules

    @property
    def rules(self) -> dict[str, Any]:
        """Return the volume, similarity, contact, conflict, requires and launch rules, by name."""
        return dict(self._named_rules())

    def _named_rules(self) -> Iterator[tuple[str, Rule]]:
        for kind in KINDS:
            for index, rule in enumerate(getattr(self, kind.kind)):
                yield rule.name or item_label(kind.kind, index, rule), rule

    def with_rules(self, rules: Mapping[str, Rule]) -> "Campaign":
        """Return a copy that has these rules, given by name, in place of its own."""
        named = [rule.replace(name=name) for name, rule in rules.items()]
        return self.replace(
            **{kind.kind: [rule for rule in named if rule.kind == kind.kind] for kind in KINDS}
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if faults := [*self._faults_of_keys(), *self._repeats()]:
            raise ValueError("\n".join(faults))
        return self

    def _faults_of_keys(self) -> Iterator[str]:
        if (self.maximize is None) == (self.minimize is None):
            yield "give either `maximize` or `minimize`"
        yield from self._action_faults()
        yield from self._id_and_holdout_faults()
        if self.personalize_by:
            rules = [*self._implied_rules.values(), *self.rules.values()]
            for key in dict.fromkeys(rule.kind for rule in rules if not rule.allows_group_policy):
                yield f"`{key}` does not go with `personalize_by`, which gives a group one policy"
        earlier_goals = len(self._goals) - 1
        if self.give_up is not None and not earlier_goals:
            yield '`give_up` needs a list of objectives, like `maximize = ["priority", "profit"]`'
        elif len(self._give_ups) != earlier_goals:
            yield "`give_up` needs one share, or one for each objective but the last"
        if self.day and self.catalog is None:
            yield "`day` names a column of the `catalog`, so give one"

    def _action_faults(self) -> Iterator[str]:
        if self.actions == []:
            yield "`actions` is empty"
        if (options := len(self.actions or ()) + len(self.bundle)) > OPTIONS:
            yield f"{options:,} actions and bundles are past the limit of {OPTIONS:,}"
        least = self.min_actions
        most = self.max_actions
        if isinstance(least, int) and isinstance(most, int) and least > most:
            yield f"`min_actions` ({least}) is above `max_actions` ({most})"

    def _id_and_holdout_faults(self) -> Iterator[str]:
        has_long_scores = self.scores is not None or (self.action_column and self.catalog is None)
        if has_long_scores and not self.id:
            yield "scores with one row per customer and action need an `id`"
        if self.history is not None and not self.id:
            yield "`history` needs an `id`"
        if self.holdout and not self.id:
            yield "`holdout` is drawn from the ids, so give an `id`"
        if self.holdout and "seed" not in self.model_fields_set:
            yield (
                '`holdout` needs a `seed`. Give each campaign a new one, such as seed = "2027-03", '
                "so that different people are held out; or always the same one, for a permanent "
                "control group"
            )
        for key in ("holdout_by", "holdout_where"):
            if getattr(self, key) and not self.holdout:
                yield f'`{key}` needs a `holdout`, like "10%"'
        if self.locks is not None and not self.id:
            yield "`locks` needs an `id`"

    def _repeats(self) -> Iterator[str]:
        bundles = [bundle.label for bundle in self.bundle]
        for name in _repeated([self.id or "row", *(self.actions or ()), *bundles]):
            yield f"{name!r} would name two output columns"
        for name in _repeated(["+".join(sorted(bundle.actions)) for bundle in self.bundle]):
            yield f"the bundle {name} is given twice"
        for name in _repeated([*(name for name, _ in self._named_rules()), *self._implied_rules]):
            yield f"two rules are named {name!r}"

    @classmethod
    def _refuse_oversized(cls, data: dict[str, Any]) -> None:
        refuse_oversized(data)

    @classmethod
    def _faults_across(cls, data: dict[str, Any]) -> list[str]:
        faults = [
            f"`{key}` is missing"
            for key, instead in (("customers", "scores"), ("actions", "catalog"))
            if data.get(key) is None and data.get(instead) is None
        ]
        if isinstance(data.get("actions"), list | tuple):
            faults.extend(islice(_unknown_actions(data), MOST_FAULTS))
        return faults


def _unknown_actions(data: dict[str, Any]) -> Iterator[str]:
    """Yield a message for each unknown action in keys that have not been validated yet."""
    known = dict.fromkeys(map(str, data["actions"]))
    for place, action in _actions_named(data):
        if action not in known:
            yield f"{place}: unknown action {action!r}; {did_you_mean(action, known)}"


def named_actions(campaign: Campaign) -> list[str]:
    """List the actions that the campaign's objectives, rules and bundles name."""
    return list(dict.fromkeys(action for _, action in _actions_named(dict(campaign))))


def _actions_named(keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the place, as a message gives it, and the name of each action in the keys."""
    for key in _OBJECTIVE_KEYS:
        yield from ((f"`{key}`", action) for action in _actions_in_tables(keys.get(key)))
    models: dict[str, type[Rule | Bundle]] = {kind.kind: kind for kind in KINDS}
    for list_key, model in (models | {"bundle": Bundle}).items():
        for index, item in enumerate(as_items(keys.get(list_key, []))):
            if isinstance(item, StrictModel | Mapping):
                for key, action in _actions_in_item(dict(item), model):
                    yield f"{item_label(list_key, index, item)}: `{key}`", action


def _actions_in_item(
    item: Mapping[str, Any], model: type[Rule | Bundle]
) -> Iterator[tuple[str, str]]:
    """Yield the key and the action for each action that one rule or bundle names."""
    for key, value in item.items():
        if key in model.selection_keys and isinstance(value, str | list | tuple):
            yield from ((key, str(action)) for action in as_items(value))
        elif key in model.by_action_keys:
            yield from ((key, action) for action in _actions_in_tables(value))


def _actions_in_tables(value: Any) -> list[str]:
    """List the actions in a table that maps actions to values, or in a list of such tables."""
    tables = [item for item in as_items(value) if isinstance(item, Mapping)]
    return [str(action) for table in tables for action in table]


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def as_campaign(campaign: Campaign | str | os.PathLike[str]) -> Campaign:
    return campaign if isinstance(campaign, Campaign) else Campaign.from_file(campaign)


def input_sources(campaign: Campaign) -> list[Any]:
    """List the campaign's own file and the sources of all its tables."""
    sources = [getattr(campaign, key) for key in TABLE_KEYS]
    sources += [getattr(rule, key) for rule in campaign.rules.values() for key in rule.table_keys]
    sources.append(campaign._file)
    return [source for source in sources if source is not None and not isinstance(source, str)]
