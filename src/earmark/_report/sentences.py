"""A summary told in a marketer's words, for the terminal, the notebook and the report alike."""

from earmark._base.tolerances import BEST_LIST
from earmark._base.words import counted, money, number, percent
from earmark._report.summary import Summary

POOR_LIST = 0.01  # of the bound: a list that may miss more is never called optimal


def headline(summary: Summary) -> str:
    assignment = summary["assignment"]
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
    return "Optimal: the list keeps every rule" + (
        ", and is the best possible list." if assignment["best_possible"] else "."
    )


def figures(summary: Summary) -> list[tuple[str, str]]:
    goal = "Cost" if summary["sense"] == "minimize" else "Profit"
    assignment, rows = summary["assignment"], []
    if assignment:
        rows.append((f"{goal} of the list", money(assignment["objective"])))
        if assignment["penalty"]:
            rows.append(("Soft-rule penalties, included", money(assignment["penalty"])))
        rows.append((f"{goal} of the policy", money(summary["objective"] or 0.0)))
    if summary["bound"] is not None:
        rows.append(("Proven bound", money(summary["bound"])))
    if assignment and assignment["keeps_rules"] and summary["status"] == "optimal":
        loss, share, unavoidable = (
            assignment["loss"] or 0.0,
            abs(assignment["relative_loss"] or 0.0),
            assignment["unavoidable_loss"] or 0.0,
        )
        lost = f"{money(abs(loss))} ({percent(share, 2)})" if share >= BEST_LIST else "0"
        rows.append(("Cost of rounding" if loss > 0 or lost == "0" else "Luck of the draw", lost))
        if share >= BEST_LIST and unavoidable > 1e-3 * abs(loss):
            rows.append(("Of that, what whole customers must cost", money(unavoidable)))
    if summary["customers"]:
        rows.append(("Customers", f"{summary['customers']:,}"))
    if holdout := summary["holdout"]:
        ends = sorted(
            {money(v): v for v in (abs(holdout["net"]), abs(holdout["objective"]))}.values()
        )
        rows.append(("Of those, held out", f"{holdout['customers']:,}"))
        if summary["sense"] == "maximize":
            rows.append(("What the holdout costs", " to ".join(map(money, ends))))
    if summary["solve_seconds"] is not None:
        rows.append(("Solved in", f"{number(summary['solve_seconds'], 2)} s"))
    if (compiling := summary["seconds"].get("compiling", 0.0)) > 0.5:
        rows.append(("Compiling, done once", f"{number(compiling, 2)} s"))
    return rows


def who_gets_what(summary: Summary, most: int) -> tuple[list[str], list[list[str]]]:
    """A header and rows. Many actions are grouped by a catalog column, or cut to the largest."""
    if not (assignment := summary["assignment"]):
        return [], []
    customers, counts, barred = (
        summary["customers"] or 1,
        assignment["actions"],
        summary["ineligible"] or {},
    )
    header = ["Action", "Customers", "Share", "Not eligible"]
    if len(counts) > most and assignment["by_catalog"]:
        column, counts = next(iter(assignment["by_catalog"].items()))
        header, barred = [column, "Contacts", "Per customer", ""], {}
    shown = list(counts.items())
    if len(shown) > most:
        shown = sorted(shown, key=lambda item: -item[1])
        shown[most - 1 :] = [
            (f"({len(shown) - most + 1:,} more)", sum(n for _, n in shown[most - 1 :]))
        ]
    shown.append(("(nothing)", assignment["no_action"]))
    return header, [
        [a, f"{n:,}", f"{n / customers:.1%}", f"{barred[a]:,}" if a in barred else ""]
        for a, n in shown
    ]


def troubles(summary: Summary) -> list[str]:
    lines = []
    for clash in summary["clashes"]:
        lines.append(clash["reason"])
        lines += [f"Least change: {sentence}" for sentence in clash["remedy"]]
    assignment = summary["assignment"]
    for verb, misses in (
        (
            ("breaks", assignment["broken_rules"]),
            ("misses the optional rule", assignment["missed_rules"]),
        )
        if assignment
        else ()
    ):
        for miss in misses:
            where = ", ".join(filter(None, [miss["segment"], miss["action"]]))
            lines.append(
                f"The list {verb} `{miss['rule']}` in {counted(miss['rows'], 'place')}, "
                f"at worst by {number(miss['by'])} ({where})."
            )
    if (
        summary["status"] == "optimal"
        and assignment
        and (not assignment["keeps_rules"] or assignment["fallback"])
    ):
        lines.append("Whole customers need room: widen these rules, or use larger segments.")
    return lines


def binding(summary: Summary) -> list[str]:
    return [
        rule["sentence"] for rule in summary["rules"] if rule["binding_rows"] or rule["at_limit"]
    ]


def as_text(summary: Summary) -> str:
    lines = [headline(summary), *troubles(summary)]
    lines += [f"{name}: {value}" for name, value in figures(summary)]
    lines += [f"  {action}: {n} ({share})" for action, n, share, _ in who_gets_what(summary, 20)[1]]
    return "\n".join([*lines, *binding(summary), *(f"Warning: {w}" for w in summary["warnings"])])


def all_well(summary: Summary) -> bool:
    return headline(summary).startswith("Optimal")
