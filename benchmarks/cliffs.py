"""Ordinary campaigns beside a plain one, to find any rule that makes a solve far slower.

A ratio is processor time on one thread, over that of the base campaign in the same process.
`EARMARK_BENCH_CASES` picks cases, and `EARMARK_BENCH_SEED` draws other customers.
"""

import os
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import earmark
from benchmarks.catalogs import season_case
from benchmarks.cliff_cases import CASES
from benchmarks.common import club, command, main, table

_CUSTOMERS = 200_000
_MANY_CUSTOMERS = 1_000_000
_FEW_CUSTOMERS = 5000
_TIME_LIMIT = 180
_NAMES = os.environ.get("EARMARK_BENCH_CASES", "").split() or list(CASES)
_SEED = int(os.environ.get("EARMARK_BENCH_SEED", "0"))


def _processor_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    answer = work()
    return time.process_time() - began, answer


def _solve(name: str, customers: int) -> tuple[float, str]:
    """Return the processor seconds of one case, and how it ended. Compiling is not counted."""
    campaign = CASES[name](customers, _SEED)
    work = partial(earmark.solve, campaign, threads=1, time_limit=_TIME_LIMIT)
    seconds, result = _processor_seconds(work)
    if "compiling" in result.summary["seconds"]:
        seconds, result = _processor_seconds(work)
    return seconds, _outcome(result)


def _outcome(result: earmark.Result) -> str:
    if result.status == "infeasible":
        return f"infeasible, {len(result.clashes)} clash named"
    if not result.keeps_rules:
        return f"{result.status}, NO VALID LIST"
    missing = result.summary["assignment"]["may_be_missing"]
    if missing is None:  # A list under `personalize_by` is a random draw, and has no bound.
        missing = result.summary["assignment"]["relative_loss"]
    return f"{result.status}, within {missing:.1e}"


@cache
def _base_seconds() -> float:
    seconds = min(_solve("base", _CUSTOMERS)[0] for _ in range(5))
    print(f"\nThe base takes {seconds:.3f} s.")
    return seconds


@cache
def _usual_solve(name: str) -> tuple[float, str]:
    return _solve(name, _CUSTOMERS)


def solves(_: float) -> None:
    base = _base_seconds()

    def row(name: str) -> list[str]:
        seconds, outcome = _usual_solve(name)
        return [name, f"{seconds / base:.1f}", outcome]

    table(["Case", "Over the base", "Outcome"], map(row, _NAMES))


def million(_: float) -> None:
    def row(name: str) -> list[str]:
        seconds, outcome = _solve(name, _MANY_CUSTOMERS)
        return [name, f"{seconds / _usual_solve(name)[0]:.1f}", outcome]

    table(["Case", "A million over 200,000", "Outcome"], map(row, _NAMES))


def analyses(_: float) -> None:
    base = _base_seconds()
    budgets = np.linspace(0.1, 0.4, 10) * _CUSTOMERS
    jobs = {
        "`compare` with 50 budgets": partial(
            earmark.compare, CASES["budgets_50"](_CUSTOMERS, _SEED)
        ),
        "`frontier` with 10 points": partial(
            earmark.frontier, CASES["base"](_CUSTOMERS, _SEED), "budget", budgets.tolist()
        ),
    }
    earmark.compare(CASES["base"](_FEW_CUSTOMERS, _SEED))  # This compiles the greedy list's kernel.
    seconds = {name: _processor_seconds(partial(job, threads=1))[0] for name, job in jobs.items()}
    table(["", "Over the base"], ([name, f"{each / base:.1f}"] for name, each in seconds.items()))


def passes(one: float) -> None:
    """Give the best of three runs on all cores, in passes."""
    season = season_case(_MANY_CUSTOMERS, households=True)
    seconds = {
        "Solving `season` with households": min(
            command(season)[1]["solve_seconds"] for _ in range(3)
        ),
        "The paper case's whole command": min(command(club())[0].seconds for _ in range(3)),
    }
    rows = ([name, f"{each:.2f}", f"{each / one:.0f}"] for name, each in seconds.items())
    table(["", "Seconds", "Passes"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", earmark.EarmarkWarning)
    main(__doc__, solves, million, analyses, passes)
