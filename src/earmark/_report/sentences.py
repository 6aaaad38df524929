"""A summary told in a marketer's words, for the terminal, the notebook and the report alike."""

from typing import Any

from earmark._report.words import counted, money, number, percent


def headline(summary: dict[str, Any]) -> str:
    assignment = summary["assignment"]
    if summary["status"] == "infeasible":
        return "Infeasible: no list can keep every rule."
    if summary["status"] == "stopped":
        return f"Stopped ({summary['stopped_by']}) before the best list was proven."
    if assignment["impossible"]:
        return "The policy is optimal, but no list of whole customers can keep every rule."
    if not assignment["keeps_rules"]:
        return (
            "The policy is optimal, but no list of whole customers was found that keeps every rule."
        )
    return "Optimal: the list keeps every rule."


def figures(summary: dict[str, Any]) -> list[tuple[str, str]]:
    goal = "Cost" if summary["sense"] == "minimize" else "Profit"
    assignment, rows = summary["assignment"], []
    if assignment:
        rows.append((f"{goal} of the list", money(assignment["objective"])))
        if assignment["penalty"]:
            rows.append(("Soft-rule penalties, included", money(assignment["penalty"])))
        rows.append((f"{goal} of the policy", money(summary["objective"])))
    if summary["bound"] is not None:
        rows.append(("Proven bound", money(summary["bound"])))
    if assignment and assignment["keeps_rules"] and summary["status"] == "optimal":
        lost = f"{money(abs(assignment['loss']))} ({percent(abs(assignment['relative_loss']), 2)})"
        if abs(assignment["relative_loss"]) < 1e-7:
            rows.append(("Cost of rounding", "0"))
        else:
            rows.append(
                ("Cost of rounding" if assignment["loss"] > 0 else "Luck of the draw", lost)
            )
    if summary["customers"]:
        rows.append(("Customers", f"{summary['customers']:,}"))
    if summary["solve_seconds"] is not None:
        rows.append(("Solved in", f"{number(summary['solve_seconds'], 2)} s"))
    return rows


def who_gets_what(summary: dict[str, Any]) -> list[tuple[str, str, str, str]]:
    """Action, customers, share, not eligible."""
    if not (assignment := summary["assignment"]):
        return []
    rows = [(a, n, f"{summary['ineligible'][a]:,}") for a, n in assignment["actions"].items()]
    rows.append(("(nothing)", assignment["no_action"], ""))
    return [(a, f"{n:,}", f"{n / summary['customers']:.1%}", barred) for a, n, barred in rows]


def troubles(summary: dict[str, Any]) -> list[str]:
    lines = []
    for clash in summary["clashes"]:
        lines.append(clash["reason"])
        lines += [f"Least change: {sentence}" for sentence in clash["remedy"]]
    for key, verb in (("broken_rules", "breaks"), ("missed_rules", "misses the optional rule")):
        for miss in (summary["assignment"] or {}).get(key, []):
            where = ", ".join(filter(None, [miss["segment"], miss["action"]]))
            lines.append(
                f"The list {verb} `{miss['rule']}` in {counted(miss['rows'], 'place')}, "
                f"at worst by {number(miss['by'])} ({where})."
            )
    if summary["status"] == "optimal" and not all_well(summary):
        lines.append("Whole customers need room: widen these rules, or use larger segments.")
    return lines


def binding(summary: dict[str, Any]) -> list[str]:
    return [rule["sentence"] for rule in summary["rules"] if rule["binding_rows"]]


def as_text(summary: dict[str, Any]) -> str:
    lines = [headline(summary), *troubles(summary)]
    lines += [f"{name}: {value}" for name, value in figures(summary)]
    lines += [f"  {action}: {n} ({share})" for action, n, share, _ in who_gets_what(summary)]
    return "\n".join([*lines, *binding(summary), *(f"Warning: {w}" for w in summary["warnings"])])


def all_well(summary: dict[str, Any]) -> bool:
    return bool(summary["status"] == "optimal" and summary["assignment"]["keeps_rules"])
