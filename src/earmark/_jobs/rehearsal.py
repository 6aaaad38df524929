"""Compiling on a second core.

A helper process interprets a small solve, to learn which kernels a solve calls and with what
types. It compiles them into the cache from the last one, while the run itself goes from the first.
"""

import gc
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import polars as pl

import earmark
from earmark._base.arrays import Array
from earmark._base.control import Control
from earmark._base.jit import cache, interpreting
from earmark._campaign.model import Campaign
from earmark._rounding.exact import TINY_PAIRS

ACTIONS = ["a", "b", "c"]
_CUSTOMERS = TINY_PAIRS // len(ACTIONS) + 1  # just enough to reach the local search
_WITH_PLANS = "plans"


def small_campaign(customers: int, with_plans: bool) -> Campaign:
    """Synthetic, with a budget that whole customers cannot use up exactly."""
    random = np.random.default_rng(0)
    ids = np.arange(customers)
    columns: dict[str, Array] = {"id": ids, "home": ids // 2, "zip": ids % 8}
    for action in ACTIONS:
        columns[f"profit_{action}"] = random.normal(1.0, 1.0, customers)
        columns[f"cost_{action}"] = random.uniform(0.5, 1.5, customers)
    return Campaign(
        customers=pl.DataFrame(columns),
        id="id",
        actions=ACTIONS,
        maximize="profit_{action}",
        volume=[earmark.Volume(name="budget", of="cost_{action}", max=customers / 3)],
        similarity=[earmark.Similarity(name="fairness", between="zip", ratio=2.0)],
        contact=[earmark.Contact(per=["home"], max=1)] if with_plans else [],
    )


@contextmanager
def helper_if_compiling(campaign: Campaign, control: Control) -> Iterator[None]:
    """It starts with the first kernel that has to be compiled, and ends with the run."""
    with_plans = bool(campaign.contact or campaign.conflict or campaign.requires)
    listeners = control.kernels.on_compiling

    def start() -> None:
        listeners.remove(start)
        if cache.writable_folder() is None:
            return
        script = f"import {__name__} as rehearsal; rehearsal.serve()"
        with suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-c", script, _WITH_PLANS if with_plans else ""],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.enter_context(helper)
            stack.callback(helper.kill)

    with ExitStack() as stack:
        listeners.append(start)
        try:
            yield
        finally:
            with suppress(ValueError):
                listeners.remove(start)


def serve() -> None:
    """The helper's side."""
    gc.disable()  # it would slow the compiler, and this process is short-lived
    campaign = small_campaign(_CUSTOMERS, with_plans=sys.argv[1] == _WITH_PLANS)
    with interpreting.rehearsal() as calls:
        earmark.solve(campaign, threads=1)

    from earmark._base.jit.compiler import compile_ahead

    first_calls: dict[object, interpreting.Call] = {}
    for call in calls:
        first_calls.setdefault(call.function, call)
    for call in reversed(first_calls.values()):
        compile_ahead(*call)
