"""`rules.csv`, each rule's use against its limits; and what each costs, in a sentence."""

from collections.abc import Callable

import polars as pl

from earmark._base import words
from earmark._base.tolerances import OPTIMAL
from earmark._campaign.compile import Prices
from earmark._report.summary import RuleSummary
from earmark._rules.rule import Constraint, Loosening
from earmark._verify.audit import Audit

SCHEMA = pl.Schema(
    dict.fromkeys(("rule", "segment", "action"), pl.String)
    | dict.fromkeys(("value", "min", "max", "slack", "shadow_price"), pl.Float64)
    | {"versus": pl.String}
    | dict.fromkeys(("assigned", "assigned_missed", "at_limit"), pl.Float64)
)

Measure = Callable[[int, Loosening], float | None]  # what a loosening of a constraint really earns


def describe_rules(
    policy: Audit, assigned: Audit, prices: Prices, sign: float, measure: Measure
) -> tuple[pl.DataFrame, list[RuleSummary]]:
    """The table, and a summary with the dearest rule first."""
    frames, summaries = [pl.DataFrame(schema=SCHEMA)], []
    for k, own in enumerate(policy.constraints):
        columns = own.table(policy.readings[k], assigned.readings[k], prices.get(own.name))
        blanks = {name: None for name in SCHEMA if name not in columns} | {"rule": own.name}
        rows = pl.DataFrame(columns).with_columns(
            **{name: pl.lit(value) for name, value in blanks.items()}
        )
        rows = rows.cast(SCHEMA)
        price, numbers = pl.col("shadow_price"), pl.col(pl.Float64)
        # A price on a row with room to spare is the solver's dust, if it is worth no more than
        # that.
        dust = (pl.col("slack") > 1e-3 * pl.col("value").abs()) & (
            (price * pl.col("slack")).abs() <= OPTIMAL * abs(policy.value)
        )
        rows = rows.with_columns(
            pl.when(dust).then(0.0).otherwise(sign * price + 0.0).alias("shadow_price")
        )
        rows = rows.with_columns(pl.when(numbers.is_finite()).then(numbers))
        frames.append(rows.select(SCHEMA.names()))
        priced = rows.filter(price.abs() > 0).sort(
            price.abs(), descending=True, maintain_order=True
        )
        at_limit = rows["at_limit"].drop_nulls()
        entry: RuleSummary = {
            "rule": own.name,
            "kind": own.rule.role,
            "binding_rows": priced.height,
            "at_limit": int(at_limit.sum()) if len(at_limit) else None,
            # Prices of different rules come in different units, so rank by a 1% loosening.
            "gain_if_loosened": 0.01
            * float((priced["shadow_price"] * priced["value"]).abs().sum()),
            "sentence": own.remark(assigned.readings[k]) or f"`{own.name}` costs nothing here.",
        }
        if priced.height:
            top = priced.row(0, named=True)
            move = own.loosening(top, top["shadow_price"] * sign > 0)
            entry["sentence"] = _sentence(
                own, entry, move, abs(top["shadow_price"]), measure(k, move), sign
            )
        summaries.append(entry)
    return pl.concat(frames), sorted(summaries, key=lambda entry: -entry["gain_if_loosened"])


def _sentence(
    own: Constraint,
    entry: RuleSummary,
    move: Loosening,
    price: float,
    measured: float | None,
    sign: float,
) -> str:
    """A price can only overstate a step, as each further unit earns no more than the last."""
    verb = "earn" if sign > 0 else "save"
    amount = (
        f"at most {words.money(move.step * price)}" if measured is None else words.money(measured)
    )
    worth = f"{move.words} by {move.step:g} would {verb} {amount}"
    if entry["binding_rows"] == 1:
        return f"`{own.name}` binds{own.scope}: {worth}."
    gain = entry["gain_if_loosened"]
    together = (
        f"; loosening them all by 1% would {verb} at most {words.money(gain)}" if gain else ""
    )
    return (
        f"`{own.name}` binds in {entry['binding_rows']:,} places{own.scope}{together}. Dearest: "
        f"{worth}."
    )
