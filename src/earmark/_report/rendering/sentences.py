"""Put a summary into a marketer's words, for the terminal, the notebook and the report."""

import polars as pl

from earmark._report.amounts import format_estimate
from earmark._report.rendering import tables
from earmark._report.rendering.key_figures import key_figures, proof_line
from earmark._report.summary import POOR_LIST_GAP, MissedRule, ReserveSummary, RuleSummary, Summary
from earmark._runtime.formatting import counted, number, percent, printable, short_list

# The first screen names this many of the rules that cost most.
_COSTLIEST_RULES = 3
_ROWS_IN_TEXT = 20
_HEAVY_LOSS = 0.5  # A list that loses this share of the policy gets advice, even if it is the best.


def headline(summary: Summary) -> str:
    """Say in a sentence or two how the run ended, and how good its list is."""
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
    missed = short_list(f"`{miss['rule']}`" for miss in assignment["missed_rules"])
    keeps = "keeps the hard rules" if missed else "keeps every rule"
    if assignment["fallback"]:
        return f"The only list found that {keeps} sends nothing. A better one may exist."
    if (missing := assignment["may_be_missing"] or 0.0) > POOR_LIST_GAP:
        return (
            f"The list {keeps}, but may fall short of the best possible by {percent(missing, 2)}."
        )
    if missed:
        return f"Optimal, but the list misses {missed}. It breaks no hard rule."
    if assignment["best_possible"]:
        return "Optimal: the list keeps every rule, and is the best possible list."
    return "Optimal: the list keeps every rule."


def is_best_attempt(summary: Summary) -> bool:
    """Say whether the summary describes a list that breaks a hard rule."""
    listed = summary["assignment"]
    return listed is not None and not listed["keeps_rules"] and not summary["applied"]


def problems(summary: Summary) -> list[str]:
    """List what went wrong: clashes, an empty list, and the rules that the list misses."""
    lines = []
    for clash in summary["clashes"]:
        lines.append(clash["reason"])
        lines += [f"Least change: {sentence}" for sentence in clash["remedy"]]
    lines.extend(filter(None, [summary["why_empty"]]))
    if assignment := summary["assignment"]:
        name = "The list"
        if is_best_attempt(summary):
            name = "The best attempt"
            lines.append("There is no list to send. The figures below are of the best attempt.")
        lines += [_missed(f"{name} breaks", miss) for miss in assignment["broken_rules"]]
        roles = {rule["rule"]: rule["kind"] for rule in summary["rules"]}
        for miss in assignment["missed_rules"]:
            kind = "soft" if roles.get(miss["rule"]) == "soft" else "report-only"
            lines.append(_missed(f"{name} misses the {kind} rule", miss))
        loses_much = (assignment["relative_loss"] or 0.0) > _HEAVY_LOSS
        has_no_good_list = not assignment["keeps_rules"] or assignment["fallback"] or loses_much
        if summary["status"] == "optimal" and has_no_good_list and not summary["applied"]:
            lines.append("Whole customers need room: widen these rules, or use larger segments.")
    return lines


def _missed(opening: str, miss: MissedRule) -> str:
    if disparity := miss.get("sentence"):
        others = " rules.csv lists further breaches." if miss["rows"] > 1 else ""
        return f"{opening} `{miss['rule']}`. {disparity}{others}"
    where = ", ".join(filter(None, [miss["segment"], miss["action"]]))
    return (
        f"{opening} `{miss['rule']}` in {counted(miss['rows'], 'place')}, "
        f"at worst by {number(miss['by'])} ({where})."
    )


def caveats(summary: Summary) -> list[str]:
    """Say of each rule on predicted costs how surely it holds."""
    scores = summary["scores"]
    if scores is None or not summary["assignment"]:
        return []
    reserves = {each["rule"]: each for each in scores.get("reserves", [])}
    return [
        f"`{rule}` counts costs that depend on who responds, so it "
        f"{_how_it_holds(reserves.get(rule))}."
        for rule in scores["in_expectation"]
    ]


def _how_it_holds(reserve: ReserveSummary | None) -> str:
    if reserve is None:
        return "holds in expectation: what is really paid may be somewhat more or less"
    amount = format_estimate(reserve["reserve"])
    chance = percent(reserve["confidence"], 4)
    if reserve["bounds"] == 1:
        return f"keeps a reserve of {amount}, and holds with a chance of {chance}"
    return f"keeps a reserve of up to {amount} at each bound, which holds with a chance of {chance}"


def costliest_rules(summary: Summary) -> list[str]:
    """Return the sentences of the few rules that cost most."""
    costly = [rule for rule in summary["rules"] if _may_cost(rule)]
    shown = [rule["sentence"] for rule in costly[:_COSTLIEST_RULES]]
    if further := len(costly) - len(shown):
        shown.append(f"And {counted(further, 'further rule')} in the report.")
    if summary["launches"] and any(rule["binding_rows"] for rule in costly[:_COSTLIEST_RULES]):
        shown.append("What loosening earns is with these launches; others may earn more.")
    return shown


def _may_cost(rule: RuleSummary) -> bool:
    if rule["gain_if_removed"] is None:
        return bool(rule["binding_rows"] or rule["at_limit"])
    return bool(rule["gain_if_removed"] or rule["binding_rows"])


def as_text(summary: Summary, actions: pl.DataFrame | None) -> str:
    """Write the whole summary as plain text, with no control characters from the user's labels."""
    lines = [headline(summary), *problems(summary), *caveats(summary)]
    for name, value, note in key_figures(summary):
        lines.append(f"{name}: {value} ({note})" if note else f"{name}: {value}")
    lines += [*costliest_rules(summary), *filter(None, [proof_line(summary)])]
    for table in (
        tables.overview(summary, actions, _ROWS_IN_TEXT),
        tables.launches(summary, _ROWS_IN_TEXT),
    ):
        for label, *cells in table.rows:
            named = (
                f"{name.lower()} {cell}" for name, cell in zip(table.header[1:], cells, strict=True)
            )
            lines.append(f"  {label}: {', '.join(named)}")
    lines += [f"Warning: {warning}" for warning in summary["warnings"]]
    return "\n".join(map(printable, lines))


def is_optimal(summary: Summary) -> bool:
    """Say whether a solve ended optimal, with a good list that misses no rule."""
    listed = summary["assignment"]
    if summary["applied"] or summary["status"] != "optimal" or listed is None:
        return False
    is_poor = listed["fallback"] or (listed["may_be_missing"] or 0.0) > POOR_LIST_GAP
    return listed["keeps_rules"] and not listed["missed_rules"] and not is_poor
