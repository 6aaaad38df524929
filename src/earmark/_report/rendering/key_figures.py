"""The figures on the report's first screen, and those in its section on the proof."""

from collections.abc import Iterator
from typing import NamedTuple

from earmark._report.amounts import format_amount, format_to_precision
from earmark._report.summary import HoldoutSummary, ListSummary, Summary
from earmark._runtime.formatting import money, number, percent
from earmark._runtime.tolerances import LIST_GAP_TOL, OPTIMALITY_TOL, SUM_ROUNDOFF

_MOST_BUDGETS = 4
# The unavoidable part of the cost of rounding is shown if it is above this share of that cost.
_MIN_UNAVOIDABLE_SHARE = 1e-3
_NOTICEABLE_SECONDS = 0.5


class KeyFigure(NamedTuple):
    """A figure as it is shown: its name, its formatted value, and a note that goes beside it."""

    name: str
    value: str
    note: str = ""


def objective_name(summary: Summary) -> str:
    return "Cost" if summary["sense"] == "minimize" else "Profit"


def key_figures(summary: Summary) -> list[KeyFigure]:
    """List the figures that a person needs in order to approve the campaign."""
    if not (listed := summary["assignment"]):
        return []
    return [
        *_objective_figures(summary, listed),
        *_reach_figures(summary, listed),
        *_spend_figures(summary, listed),
        *_baseline_figures(summary, listed),
    ]


def _objective_figures(summary: Summary, listed: ListSummary) -> Iterator[KeyFigure]:
    for rank, objective in enumerate(summary["objectives"][:-1], start=1):
        note = f"{objective['name']}; at best {format_amount(objective['best'] or 0.0)}"
        yield KeyFigure(f"Priority {rank}", format_amount(objective["value"]), note)
    included = {
        "setup costs": sum(each["cost"] for each in summary["launches"] if each["launched"]),
        "penalties": listed["penalty"],
    }
    parts = " and ".join(
        f"{format_amount(amount)} of {what}" for what, amount in included.items() if amount
    )
    preposition = "with" if summary["sense"] == "minimize" else "after"
    forecast = summary["forecast"]
    width = forecast["high"] - forecast["low"] if forecast else 0.0
    scored = format_to_precision(listed["objective"], width)
    yield KeyFigure(objective_name(summary), scored, parts and f"{preposition} {parts}")
    if forecast and width:
        low = format_to_precision(forecast["low"], width)
        high = format_to_precision(forecast["high"], width)
        span = f"{low} to {high}"
        note = f"{percent(forecast['confidence'], 2)} range, allowing for the error in the scores"
        yield KeyFigure("Forecast", span, note)


def _reach_figures(summary: Summary, listed: ListSummary) -> Iterator[KeyFigure]:
    customers = summary["customers"] or 0
    yield KeyFigure("Contacts", f"{sum(listed['actions'].values()):,}")
    note = f"of {customers:,}"
    if holdout := summary["holdout"]:
        note += f", with {holdout['customers']:,} held out"
    yield KeyFigure("Customers reached", f"{customers - listed['no_action']:,}", note)


def _spend_figures(summary: Summary, listed: ListSummary) -> Iterator[KeyFigure]:
    missed = {miss["rule"] for miss in [*listed["missed_rules"], *listed["broken_rules"]]}
    for spend in summary["spend"][:_MOST_BUDGETS]:
        note = "" if spend["max"] is None else f"of {format_amount(spend['max'])}"
        if spend["max"] is not None and (over := spend["spent"] - spend["max"]) > 0:
            note += f", so {format_amount(over)} too much" if spend["rule"] in missed else ""
        yield KeyFigure(f"Spent under {spend['rule']}", format_amount(spend["spent"]), note)
    if unshown := summary["spend"][_MOST_BUDGETS:]:
        yield KeyFigure("Further budgets", f"{len(unshown):,}", "see the report's rules")


def _baseline_figures(summary: Summary, listed: ListSummary) -> Iterator[KeyFigure]:
    if not (baseline := summary["baseline"]):
        return
    sign = -1 if summary["sense"] == "minimize" else 1

    def advantage(one: float, other: float) -> str:
        is_noise = abs(one - other) <= SUM_ROUNDOFF * abs(one)
        return format_amount(0.0 if is_noise else sign * (one - other))

    # Random offers ignore the rules, so they can earn more. Then they are no fair comparison.
    targeting_gain = sign * (listed["objective"] - baseline["untargeted"])
    if targeting_gain >= -SUM_ROUNDOFF * abs(listed["objective"]):
        yield KeyFigure(
            "Gain from targeting",
            advantage(listed["objective"], baseline["untargeted"]),
            f"over the same offers at random: {format_amount(baseline['untargeted'])}",
        )
    if not summary["rules"]:
        return
    if (cost := summary["cost_of_rules"]) is None:  # An earlier release did not record it.
        unconstrained = baseline["unconstrained"]
        without = "those on totals"
    else:
        unconstrained = listed["objective"] + sign * cost
        without = "any rule or priority" if len(summary["objectives"]) > 1 else "any rule"
    note = f"without {without}: {format_amount(unconstrained)}"
    yield KeyFigure("Cost of the rules", advantage(unconstrained, listed["objective"]), note)


def proof_line(summary: Summary) -> str | None:
    """Say what was rechecked and proven, or return None if no solved list keeps the rules."""
    listed = summary["assignment"]
    if not listed or summary["applied"] or not listed["keeps_rules"]:
        return None
    return " ".join(filter(None, [_list_proof(listed), _launch_proof(summary)]))


def _launch_proof(summary: Summary) -> str | None:
    """Name the tolerance to which the launches were chosen, if it is looser than the usual one."""
    is_loose = summary["tolerance"] > OPTIMALITY_TOL
    if not (is_loose and summary["launches"] and summary["status"] == "optimal"):
        return None
    return (
        f"The launches were chosen to a tolerance of {percent(summary['tolerance'], 2)}; "
        "a smaller `tolerance` searches longer."
    )


def _list_proof(listed: ListSummary) -> str:
    checked = "Every rule was rechecked against the customers, row by row"
    if listed["best_possible"]:
        return f"{checked}, and no list does better."
    gap = listed["may_be_missing"]
    if gap is None:
        gap = listed["relative_loss"]
    if gap is None or gap <= 0:
        return f"{checked}."
    return (
        f"{checked}, and no list does better by more than {percent(max(gap, OPTIMALITY_TOL), 2)}."
    )


def proof_figures(summary: Summary) -> list[KeyFigure]:
    """List the objective of the list and of the policy, the bound, and the time taken."""
    figures = []
    listed = summary["assignment"]
    if listed:
        figures.append(KeyFigure("The list, as scored", money(listed["objective"])))
        figures.append(KeyFigure("If customers could be split", money(summary["objective"] or 0.0)))
    if summary["bound"] is not None:
        figures.append(KeyFigure("Proven bound", money(summary["bound"])))
    if listed and listed["keeps_rules"] and summary["status"] == "optimal":
        figures.extend(_rounding_figures(listed, has_priorities=len(summary["objectives"]) > 1))
    if (holdout := summary["holdout"]) and summary["sense"] == "maximize":
        figures.append(KeyFigure("What the holdout costs", _cost_range(holdout)))
    return [*figures, *_time_figures(summary)]


def _rounding_figures(assignment: ListSummary, has_priorities: bool) -> Iterator[KeyFigure]:
    loss = assignment["loss"] or 0.0
    share = abs(assignment["relative_loss"] or 0.0)
    if share < LIST_GAP_TOL:
        yield KeyFigure("Cost of rounding", "0")
        return
    gained_by = "Freed by rounding the priorities" if has_priorities else "Luck of the draw"
    name = "Cost of rounding" if loss > 0 else gained_by
    yield KeyFigure(name, f"{money(abs(loss))} ({percent(share, 2)})")
    unavoidable = assignment["unavoidable_loss"] or 0.0
    if unavoidable > _MIN_UNAVOIDABLE_SHARE * abs(loss):
        yield KeyFigure("Of that, what whole customers must cost", money(unavoidable))


def _cost_range(holdout: HoldoutSummary) -> str:
    """Give the holdout's cost as a range: its profit net of the rules' prices, and in full."""
    low, high = map(money, sorted([abs(holdout["net"]), abs(holdout["objective"])]))
    return low if low == high else f"{low} to {high}"


def _time_figures(summary: Summary) -> Iterator[KeyFigure]:
    if summary["solve_seconds"] is not None:
        yield KeyFigure("Solved in", f"{number(summary['solve_seconds'], 2)} s")
    if (compiling := summary["seconds"].get("compiling", 0.0)) > _NOTICEABLE_SECONDS:
        yield KeyFigure("Compiling, done once", f"{number(compiling, 2)} s")
