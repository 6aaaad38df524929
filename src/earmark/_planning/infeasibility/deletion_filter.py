"""Narrow an infeasible set of rules to an irreducible infeasible subset (IIS).

A deletion filter drops each rule without which the rest are still infeasible (Chinneck and
Dravnieks, ORSA Journal on Computing 3, 1991). This one tries to drop several rules at once, and it
also drops the rules that a new proof does not use.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Rule = TypeVar("Rule")


def narrowed_subsets(
    rules: Sequence[Rule], infeasible_part: Callable[[list[Rule]], Sequence[Rule] | None]
) -> Iterator[list[Rule]]:
    """Yield `rules`, which must be infeasible, and then ever smaller subsets. The last is an IIS.

    `infeasible_part` returns None for rules that can hold together. Otherwise it returns those that
    its proof uses. Both that result and `rules` should start with the rules that are least likely
    to be needed, since the filter tries to drop those first.
    """
    yield list(rules)
    needed: list[Rule] = []
    untested = list(rules)
    drop_count = len(untested)  # how many rules the next test leaves out
    while untested:
        drop_count = min(drop_count, max(len(untested) // 2, 1))
        rest = untested[drop_count:] + needed
        if rest and (used := infeasible_part(rest)) is not None:
            untested = [rule for rule in used if rule not in needed]
            yield untested + needed
        elif drop_count > 1:
            drop_count //= 2
        else:
            needed.append(untested.pop(0))
