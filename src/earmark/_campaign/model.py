"""The campaign, as the file and the Python API both spell it; see docs/campaign.md."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import PrivateAttr, model_validator

from earmark._base.errors import InputError, did_you_mean
from earmark._base.keys import Model, item_label
from earmark._base.limits import OPTIONS
from earmark._campaign.file import read_keys
from earmark._rules import values
from earmark._tables.source import Source, TableFile


class Rule(Model):
    """The keys that every rule has."""

    name: str | None = None
    of: values.Quantity = "count"
    actions: values.Names | None = None
    where: values.Where = {}
    per: values.Names = []
    penalty: values.Positive | None = None
    report_only: bool = False

    @property
    def per_action(self) -> bool:
        return "action" in self.per

    @property
    def per_columns(self) -> list[str]:
        return [column for column in self.per if column != "action"]

    def _shared_faults(self, *keys: str) -> Iterator[str]:
        for key in keys:
            if isinstance(getattr(self, key), Mapping) and not self.per_action:
                yield f'`{key}` is given for each action, so `per` must include "action"'
        if self.actions == []:
            yield "`actions` is empty"
        if self.penalty and self.report_only:
            yield "a rule with `report_only` cannot have a `penalty`"


class Volume(Rule):
    """Bounds on a sum, an average, or a ratio of two sums."""

    average: bool = False
    min: values.Bound | None = None
    max: values.Bound | None = None
    bounds: Source | None = None
    over: values.Quantity | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = list(self._shared_faults("min", "max"))
        if self.min is None and self.max is None and self.bounds is None and not self.report_only:
            faults.append("give `min`, `max` or `bounds`")
        sides: list[Any] = [
            b if isinstance(b, Mapping) else {None: b} for b in (self.min, self.max)
        ]
        if any(isinstance(b, str) for side in sides for b in side.values()) and not self.counts:
            faults.append('a share like "30%" applies only to counts; with `of`, give a number')
        for action in dict.fromkeys([*sides[0], *sides[1]]):
            low, high = (side.get(action, side.get(None)) for side in sides)
            comparable = low is not None and high is not None and type(low) is type(high)
            if comparable and (values.share(low) or _zero(low)) > (
                values.share(high) or _zero(high)
            ):
                whose = f" for {action}" if action else ""
                faults.append(f"`min` ({_shown(low)}) is above `max` ({_shown(high)}){whose}")
        if faults:
            raise ValueError("\n".join(faults))
        return self

    @property
    def counts(self) -> bool:
        return self.of == "count" and self.over is None


def _zero(bound: Any) -> float:
    return 0.0 if isinstance(bound, str) else float(bound)


def _shown(bound: Any) -> str:
    return bound if isinstance(bound, str) else f"{bound:,.10g}"


class Similarity(Rule):
    """For pairs of segments: `value(a) <= ratio * value(b) + gap`."""

    between: str
    average: bool = True
    ratio: values.Ratio = 1.0
    gap: values.Gap = 0.0
    ratio_within: Mapping[str, values.NotNegative] = {}
    pairs: values.Pairs = "all"

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = list(self._shared_faults("ratio", "gap"))
        if self.between in self.per:
            faults.append(f"{self.between!r} is in both `per` and `between`: nothing is compared")
        if faults:
            raise ValueError("\n".join(faults))
        return self


class Bundle(Model):
    """Actions given together, with an objective value of their own."""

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
        return self.name or "+".join(self.actions)


class Campaign(Model):
    """Customers, actions, an objective and rules."""

    customers: Source
    actions: values.Names
    id: str | None = None
    maximize: values.Quantity | None = None
    minimize: values.Quantity | None = None
    max_actions: values.CountOrColumn = 1
    min_actions: values.CountOrColumn = 0
    personalize_by: str | None = None
    scores: Source | None = None
    action_column: str | None = None
    seed: int = 0
    volume: Annotated[Sequence[Volume], values.OneOrMore] = []
    similarity: Annotated[Sequence[Similarity], values.OneOrMore] = []
    bundle: Annotated[Sequence[Bundle], values.OneOrMore] = []

    _file: Path | None = PrivateAttr(None)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Campaign":
        """Read a TOML campaign file. Paths in it are relative to the file."""
        keys = read_keys(Path(path))
        try:
            campaign = cls(**keys)
        except InputError as error:
            lines = (f"{Path(path).name}: {line}" for line in str(error).splitlines())
            raise InputError("\n".join(lines)) from None
        campaign._file = Path(path)
        return campaign

    def replace(self, **changes: Any) -> "Campaign":
        """A validated copy with some keys changed."""
        copy: Campaign = super().replace(**changes)
        copy._file = self._file
        return copy

    @property
    def rules(self) -> dict[str, Volume | Similarity]:
        """By name: the volume rules, then the similarity rules."""
        return dict(self._named_rules())

    def _named_rules(self) -> Iterator[tuple[str, Volume | Similarity]]:
        for key in ("volume", "similarity"):
            for k, rule in enumerate(getattr(self, key)):
                yield rule.name or item_label(key, k, rule), rule

    def with_rules(self, rules: Mapping[str, Volume | Similarity]) -> "Campaign":
        """A copy with these rules, by name, in place of its own."""
        named = [rule.replace(name=name) for name, rule in rules.items()]
        return self.replace(
            volume=[rule for rule in named if isinstance(rule, Volume)],
            similarity=[rule for rule in named if isinstance(rule, Similarity)],
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        faults = []
        if (self.maximize is None) == (self.minimize is None):
            faults.append("give either `maximize` or `minimize`")
        if not self.actions:
            faults.append("`actions` is empty")
        if (options := len(self.actions) + len(self.bundle)) > OPTIONS:
            faults.append(f"{options:,} actions and bundles are past the limit of {OPTIONS}")
        least, most = self.min_actions, self.max_actions
        if isinstance(least, int) and isinstance(most, int) and least > most:
            faults.append(f"`min_actions` ({least}) is above `max_actions` ({most})")
        if (self.scores is not None or self.action_column) and not self.id:
            faults.append("scores with one row per customer and action need an `id`")
        columns = [self.id or "row", *self.actions, *(bundle.label for bundle in self.bundle)]
        faults += [f"{name!r} would name two output columns" for name in _repeated(columns)]
        sets = ["+".join(sorted(bundle.actions)) for bundle in self.bundle]
        faults += [f"the bundle {name} is given twice" for name in _repeated(sets)]
        names = [name for name, _ in self._named_rules()]
        faults += [f"two rules are named {name!r}" for name in _repeated(names)]
        if faults:
            raise ValueError("\n".join(faults))
        return self

    @classmethod
    def _faults_across(cls, data: dict[str, Any]) -> list[str]:
        if not isinstance(data.get("actions"), list | tuple):
            return []
        known = [str(action) for action in data["actions"]]
        blocks: list[tuple[str, Any]] = [("", {k: data.get(k) for k in ("maximize", "minimize")})]
        for key in ("volume", "similarity", "bundle"):
            items = data.get(key, [])
            for k, item in enumerate(items if isinstance(items, list | tuple) else [items]):
                keys = dict(item) if isinstance(item, Model | Mapping) else {}
                blocks.append((item_label(key, k, item) + ": ", keys))
        return [
            f"{place}`{key}`: unknown action {str(action)!r}; {did_you_mean(str(action), known)}"
            for place, keys in blocks
            for key, value in keys.items()
            for action in _actions_named(key, value)
            if str(action) not in known
        ]


def _actions_named(key: str, value: Any) -> list[Any]:
    if key == "actions" and isinstance(value, str | list | tuple):
        return [value] if isinstance(value, str) else list(value)
    by_action = key in ("maximize", "minimize", "of", "over", "min", "max", "ratio", "gap")
    return list(value) if by_action and isinstance(value, Mapping) else []


def _repeated(names: list[str]) -> list[str]:
    return [name for k, name in enumerate(names) if name in names[:k]]


def as_campaign(campaign: Campaign | str | os.PathLike[str]) -> Campaign:
    return campaign if isinstance(campaign, Campaign) else Campaign.from_file(campaign)


def input_files(campaign: Campaign) -> list[Path]:
    sources = [campaign.customers, campaign.scores]
    sources += [rule.bounds for rule in campaign.volume]
    sources += [rule.pairs for rule in campaign.similarity]
    tables = [source.path for source in sources if isinstance(source, TableFile)]
    return [*tables, *filter(None, [campaign._file])]
