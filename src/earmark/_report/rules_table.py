"""`rules.csv`, each rule's use against its limits; and what each costs, in a sentence."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import polars as pl

from earmark._base import words
from earmark._base.tolerances import OPTIMAL
from earmark._report.summary import RuleSummary
from earmark._rules.constraint import Constraint, Loosening, Prices, RuleRows
from earmark._tables.write import unguard
from earmark._verify.audit import Audit

SCHEMA = pl.Schema(
    dict.fromkeys(("rule", "segment", "action"), pl.String)
    | dict.fromkeys(("value", "min", "max", "slack", "shadow_price"), pl.Float64)
    | {"versus": pl.String}
    | dict.fromkeys(("assigned", "assigned_missed", "at_limit"), pl.Float64)
)

Measure = Callable[[int, Loosening], float | None]  # what a loosening of a constraint really earns

_ROOM_TO_SPARE = 1e-3  # of a row's value
_COMMON_STEP = 0.01  # prices of different rules come in different units, so all are loosened by 1%
_PRICE = pl.col("shadow_price")


def describe_rules(
    policy: Audit, assigned: Audit, prices: Prices, sign: float, measure: Measure
) -> tuple[pl.DataFrame, list[RuleSummary]]:
    """The table, and a summary with the dearest rule first."""
    tables = [pl.DataFrame(schema=SCHEMA)]
    summaries = []
    for number, (rule, reading) in enumerate(policy.by_rule):
        of_list = assigned.readings[number]
        columns = rule.table(reading, of_list, prices.get(rule.name))
        rows = _tidied(_as_frame(rule.name, columns), sign, objective=policy.value)
        tables.append(rows.select(SCHEMA.names()))

        binding = rows.filter(_PRICE.abs() > 0)
        binding = binding.sort(_PRICE.abs(), descending=True, maintain_order=True)
        gain = _COMMON_STEP * float((binding["shadow_price"] * binding["value"]).abs().sum())
        if binding.height:
            dearest = _dearest(rule, binding, sign, partial(measure, number))
            sentence = _binding_sentence(rule, binding.height, gain, dearest, sign)
        else:
            sentence = rule.remark(of_list) or f"`{rule.name}` costs nothing here."
        summaries.append(
            RuleSummary(
                rule=rule.name,
                kind=rule.rule.role,
                binding_rows=binding.height,
                at_limit=int(rows["at_limit"].sum()) if rows["at_limit"].count() else None,
                gain_if_loosened=gain,
                sentence=sentence,
            )
        )
    summaries.sort(key=lambda summary: -summary["gain_if_loosened"])
    return pl.concat(tables, rechunk=True), summaries


def rows_by_rule(rules: pl.DataFrame) -> defaultdict[str | None, pl.DataFrame]:
    """Split the table by the rule's name. A rule without rows gets an empty table."""
    parts = rules.partition_by("rule", as_dict=True)
    return defaultdict(rules.clear, {name: rows for (name,), rows in parts.items()})


def read_rules(path: Path) -> pl.DataFrame:
    """With blanks in the columns that an earlier format lacks."""
    text = pl.read_csv(path, infer_schema=False, glob=False).select(unguard(pl.all()))
    rules = text.cast({name: SCHEMA[name] for name in text.columns})
    return pl.concat([pl.DataFrame(schema=SCHEMA), rules], how="diagonal")


def _as_frame(rule: str, columns: RuleRows) -> pl.DataFrame:
    blanks = {name: pl.lit(None) for name in SCHEMA if name not in columns}
    return pl.DataFrame(dict(columns)).with_columns(**blanks | {"rule": pl.lit(rule)}).cast(SCHEMA)


def _tidied(rows: pl.DataFrame, sign: float, objective: float) -> pl.DataFrame:
    """With prices in the user's sense, none of the solver's dust, and blanks for infinities."""
    slack = pl.col("slack")
    has_room = slack > _ROOM_TO_SPARE * pl.col("value").abs()
    is_dust = has_room & ((_PRICE * slack).abs() <= OPTIMAL * abs(objective))
    rows = rows.with_columns(shadow_price=pl.when(is_dust).then(0.0).otherwise(sign * _PRICE + 0.0))
    numbers = pl.col(pl.Float64)
    return rows.with_columns(pl.when(numbers.is_finite()).then(numbers))


def _verb(sign: float) -> str:
    return "earn" if sign > 0 else "save"


def _dearest(
    rule: Constraint,
    binding: pl.DataFrame,
    sign: float,
    measure: Callable[[Loosening], float | None],
) -> str:
    """A price can only overstate a step, as each further unit earns no more than the last."""
    row = binding.row(0, named=True)
    price = sign * row["shadow_price"]
    move = rule.loosening(row["item"], row["versus"], raising=price > 0)
    if (measured := measure(move)) is None:
        amount = f"at most {words.money(move.step * abs(price))}"
    else:
        amount = words.money(measured)
    return f"{move.words} by {move.step:g} would {_verb(sign)} {amount}"


def _binding_sentence(rule: Constraint, rows: int, gain: float, dearest: str, sign: float) -> str:
    if rows == 1:
        return f"`{rule.name}` binds{rule.scope}: {dearest}."
    sentence = f"`{rule.name}` binds in {rows:,} places{rule.scope}"
    if gain:
        sentence += (
            f"; loosening them all by {_COMMON_STEP:.0%} would {_verb(sign)} at most "
            f"{words.money(gain)}"
        )
    return f"{sentence}. Dearest: {dearest}."
