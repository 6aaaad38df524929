"""A summary told in a marketer's words, for the terminal, the notebook and the report alike."""

from collections.abc import Iterator
from typing import NamedTuple

from earmark._base.tolerances import BEST_LIST
from earmark._base.words import counted, money, number, percent
from earmark._report.summary import HoldoutSummary, ListSummary, Miss, Summary

POOR_LIST = 0.01  # of the bound: a list that may miss more is never called optimal
_WORTH_A_LINE = 1e-3  # of the cost of rounding: the part that no list can avoid
_NOTICEABLE_SECONDS = 0.5
_ACTIONS_IN_TEXT = 20


class Figure(NamedTuple):
    name: str
    value: str


class Counts(NamedTuple):
    header: list[str]
    rows: list[list[str]]  # each has an action, its count, its share, and how many are ineligible


def headline(summary: Summary) -> str:
    assignment = summary["assignment"]
    if summary["applied"]:
        return f"Decided {summary['applied']}, without solving."
    if summary["status"] == "infeasible":
        return "Infeasible: no list can keep every rule."
    if summary["status"] == "stopped":
        return f"Stopped ({summary['stopped_by']}) before the best list was proven."
    assert assignment is not None
    if assignment["impossible"]:
        return "The policy is optimal, but no list of whole customers can keep every rule."
    if not assignment["keeps_rules"]:
        return (
            "The policy is optimal, but no list of whole customers was found that keeps every rule."
        )
    if assignment["fallback"]:
        return "The only list found that keeps every rule sends nothing. A better one may exist."
    if (missing := assignment["may_be_missing"] or 0.0) > POOR_LIST:
        return (
            "The list keeps every rule, but may fall short of the best possible by "
            f"{percent(missing, 2)}."
        )
    if assignment["best_possible"]:
        return "Optimal: the list keeps every rule, and is the best possible list."
    return "Optimal: the list keeps every rule."


def figures(summary: Summary) -> list[Figure]:
    return [*_money_figures(summary), *_customer_figures(summary), *_time_figures(summary)]


def _money_figures(summary: Summary) -> Iterator[Figure]:
    goal = "Cost" if summary["sense"] == "minimize" else "Profit"
    for rank, objective in enumerate(summary["objectives"][:-1], start=1):
        reached = f"{money(objective['value'])} (at best {money(objective['best'] or 0.0)})"
        yield Figure(f"Priority {rank}, {objective['name']}", reached)
    if assignment := summary["assignment"]:
        yield Figure(f"{goal} of the list", money(assignment["objective"]))
        if assignment["penalty"]:
            yield Figure("Soft-rule penalties, included", money(assignment["penalty"]))
        if setup := sum(each["cost"] for each in summary["launches"] if each["launched"]):
            yield Figure("Setup costs, included", money(setup))
        if summary["applied"]:
            return
        yield Figure(f"{goal} of the policy", money(summary["objective"] or 0.0))
    if summary["bound"] is not None:
        yield Figure("Proven bound", money(summary["bound"]))
    if assignment and assignment["keeps_rules"] and summary["status"] == "optimal":
        yield from _rounding_figures(assignment, has_priorities=len(summary["objectives"]) > 1)


def _rounding_figures(assignment: ListSummary, has_priorities: bool) -> Iterator[Figure]:
    loss = assignment["loss"] or 0.0
    share = abs(assignment["relative_loss"] or 0.0)
    if share < BEST_LIST:
        yield Figure("Cost of rounding", "0")
        return
    gained_by = "Freed by rounding the priorities" if has_priorities else "Luck of the draw"
    name = "Cost of rounding" if loss > 0 else gained_by
    yield Figure(name, f"{money(abs(loss))} ({percent(share, 2)})")
    unavoidable = assignment["unavoidable_loss"] or 0.0
    if unavoidable > _WORTH_A_LINE * abs(loss):
        yield Figure("Of that, what whole customers must cost", money(unavoidable))


def _customer_figures(summary: Summary) -> Iterator[Figure]:
    if summary["customers"]:
        yield Figure("Customers", f"{summary['customers']:,}")
    if holdout := summary["holdout"]:
        yield Figure("Of those, held out", f"{holdout['customers']:,}")
        if summary["sense"] == "maximize":
            yield Figure("What the holdout costs", _cost_range(holdout))


def _cost_range(holdout: HoldoutSummary) -> str:
    low, high = map(money, sorted([abs(holdout["net"]), abs(holdout["objective"])]))
    return low if low == high else f"{low} to {high}"


def _time_figures(summary: Summary) -> Iterator[Figure]:
    if summary["solve_seconds"] is not None:
        yield Figure("Solved in", f"{number(summary['solve_seconds'], 2)} s")
    if (compiling := summary["seconds"].get("compiling", 0.0)) > _NOTICEABLE_SECONDS:
        yield Figure("Compiling, done once", f"{number(compiling, 2)} s")


def who_gets_what(summary: Summary, most: int) -> Counts:
    """Many actions are grouped by a catalog column, or cut to the largest."""
    if not (assignment := summary["assignment"]):
        return Counts(header=[], rows=[])
    if len(assignment["actions"]) > most and assignment["by_catalog"]:
        column, counts = next(iter(assignment["by_catalog"].items()))
        header = [column, "Contacts", "Per customer", ""]
        ineligible = {}
    else:
        counts = assignment["actions"]
        header = ["Action", "Customers", "Share", "Not eligible"]
        ineligible = summary["ineligible"] or {}

    def row(name: str, count: int) -> list[str]:
        share = count / (summary["customers"] or 1)
        not_eligible = f"{ineligible[name]:,}" if name in ineligible else ""
        return [name, f"{count:,}", f"{share:.1%}", not_eligible]

    rows = [row(name, count) for name, count in _largest(counts, most)]
    return Counts(header, [*rows, row("(nothing)", assignment["no_action"])])


def _largest(counts: dict[str, int], most: int) -> list[tuple[str, int]]:
    if len(counts) <= most:
        return list(counts.items())
    names = sorted(counts, key=counts.__getitem__, reverse=True)
    rest = names[most - 1 :]
    shown = [(name, counts[name]) for name in names[: most - 1]]
    return [*shown, (f"({len(rest):,} more)", sum(counts[name] for name in rest))]


def launches(summary: Summary, most: int) -> Counts:
    """Those that are launched, the largest first."""
    sign = -1 if summary["sense"] == "minimize" else 1
    launched = [each for each in summary["launches"] if each["launched"]]
    launched.sort(key=lambda each: -each["sent"])
    has_several_rules = len({each["rule"] for each in summary["launches"]}) > 1
    rows = [
        [
            f"{each['rule']}: {each['label']}" if has_several_rules else each["label"],
            f"{each['sent']:,}",
            money(each["objective"]),
            money(each["cost"]),
            money(each["objective"] - sign * each["cost"]),
        ]
        for each in launched[:most]
    ]
    unshown = {
        "more": len(launched) - len(rows),
        "not launched": len(summary["launches"]) - len(launched),
    }
    rows += [[f"({count:,} {what})", "", "", "", ""] for what, count in unshown.items() if count]
    header = ["Launch", "Sent", "Earns" if sign > 0 else "Costs", "Setup cost", "In all"]
    return Counts(header, rows)


def troubles(summary: Summary) -> list[str]:
    lines = []
    for clash in summary["clashes"]:
        lines.append(clash["reason"])
        lines += [f"Least change: {sentence}" for sentence in clash["remedy"]]
    if assignment := summary["assignment"]:
        lines += [_missed("breaks", miss) for miss in assignment["broken_rules"]]
        lines += [_missed("misses the optional rule", miss) for miss in assignment["missed_rules"]]
        has_no_good_list = not assignment["keeps_rules"] or assignment["fallback"]
        if summary["status"] == "optimal" and has_no_good_list and not summary["applied"]:
            lines.append("Whole customers need room: widen these rules, or use larger segments.")
    return lines


def _missed(verb: str, miss: Miss) -> str:
    where = ", ".join(filter(None, [miss["segment"], miss["action"]]))
    return (
        f"The list {verb} `{miss['rule']}` in {counted(miss['rows'], 'place')}, "
        f"at worst by {number(miss['by'])} ({where})."
    )


def caveats(summary: Summary) -> list[str]:
    scores = summary["scores"]
    if scores is None or not summary["assignment"]:
        return []
    return [
        f"`{rule}` counts costs that depend on who responds, so it holds in expectation: what is "
        "really paid may be somewhat more or less."
        for rule in scores["in_expectation"]
    ]


def binding(summary: Summary) -> list[str]:
    lines = [
        rule["sentence"] for rule in summary["rules"] if rule["binding_rows"] or rule["at_limit"]
    ]
    if lines and summary["launches"]:
        lines.append("That is with these launches; under looser rules, others may earn more.")
    return lines


def as_text(summary: Summary) -> str:
    lines = [headline(summary), *troubles(summary), *caveats(summary)]
    lines += [f"{name}: {value}" for name, value in figures(summary)]
    for action, count, share, _ in who_gets_what(summary, _ACTIONS_IN_TEXT).rows:
        lines.append(f"  {action}: {count} ({share})")
    for label, sent, earned, cost, _ in launches(summary, _ACTIONS_IN_TEXT).rows:
        lines.append(
            f"  launched {label}: {sent}, for {earned} against {cost}" if sent else f"  {label}"
        )
    lines += binding(summary)
    lines += [f"Warning: {warning}" for warning in summary["warnings"]]
    return "\n".join(lines)


def all_well(summary: Summary) -> bool:
    return headline(summary).startswith("Optimal")
