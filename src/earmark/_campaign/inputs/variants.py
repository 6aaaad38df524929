"""Describe variants of a campaign: without a rule, or with one key of a rule changed."""

from collections.abc import Mapping

from earmark._campaign.inputs.opening import open_actions
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.rules.registry import LOCKS
from earmark._campaign.rules.rule import Rule
from earmark._runtime.errors import InputError, did_you_mean
from earmark._runtime.validation import given_keys

_GIVE_UP = "give_up"


def rules_to_leave_out(campaign: Campaign) -> dict[str, list[str]]:
    """Name the variants without each rule and without any, and list the rules that each lacks."""
    names = [name for name, rule in campaign.rules.items() if rule.role != "report only"]
    if campaign.locks is not None:
        names.append(LOCKS)
    variants = {f"without {name}": [name] for name in names}
    if len(names) > 1:
        variants["without any rule"] = names
    return variants


def at_each_value(
    campaign: Campaign, rule: str, key: str | None, action: str | None, values: list[float | str]
) -> tuple[str, list[Campaign]]:
    """Return a label for the key that is varied, and the campaign at each of its values."""
    if rule not in campaign.rules and _GIVE_UP in (rule, key):
        return _GIVE_UP, [campaign.replace(give_up=value) for value in values]
    if rule not in campaign.rules:
        raise InputError(f"no rule is named {rule!r}; {did_you_mean(rule, campaign.rules)}")
    key = _choose_key(rule, campaign.rules[rule], key)
    label = f"{key} of {rule} for {action}" if action else f"{key} of {rule}"
    return label, [_with_value(campaign, rule, key, action, value) for value in values]


def _choose_key(name: str, rule: Rule, key: str | None) -> str:
    """Check the key that the user named, or else find the only one that the rule sets."""
    known = rule.frontier_keys()
    if not known:
        raise InputError(f"rule {name!r} has no number to vary; `compare` shows what it costs")
    if key is None:
        given = [
            each for each in rule.default_frontier_keys if given_keys(rule).get(each) is not None
        ]
        if len(given) != 1:
            choices = " or ".join(rule.default_frontier_keys if given else known)
            raise InputError(f"say which key of rule {name!r} to vary: {choices}")
        return given[0]
    if key not in known:
        raise InputError(f"rule {name!r} has no key {key!r} to vary; {did_you_mean(key, known)}")
    return key


def _with_value(
    campaign: Campaign, name: str, key: str, action: str | None, value: float | str
) -> Campaign:
    rule = campaign.rules[name]
    key, _, column = key.partition(".")
    current = getattr(rule, key)
    new: object = value
    if entry := column or action:
        new = {**_by_action(current, rule, campaign), entry: value}
    elif isinstance(current, Mapping):
        raise InputError(f"`{key}` of rule {name!r} differs by action; say which action to vary")
    try:
        return campaign.with_rules(campaign.rules | {name: rule.replace(**{key: new})})
    except InputError as error:
        raise InputError(f"rule {name!r} at {key} = {value}: {error}") from None


def _by_action(value: object, rule: Rule, campaign: Campaign) -> Mapping[str, object]:
    """Return a key's value as a mapping. One value for all actions is repeated for each."""
    if value is None:
        return {}
    if isinstance(value, Mapping):
        return value
    actions = rule.counted_actions(open_actions(campaign, []))
    return dict.fromkeys(actions, value)
