"""Compile kernels on a second core, when a command finds that they are not in the cache.

A helper process does a dry run of a small campaign in plain Python, to learn which kernels a solve
calls and with what types. It compiles them into the cache from the last one backwards, while the
command itself compiles them from the first one on.
"""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import earmark
from earmark._runtime.helper_process import HelperProcess, RemoteCall

if TYPE_CHECKING:
    from earmark._runtime.jit.interpreting import FirstCalls

_CUSTOMERS = 170  # With fewer, the list would come from the MIP solver and not from the kernels.


@contextmanager
def precompiling_process(campaign: Path) -> Iterator[None]:
    """Start the helper at the first kernel that must be compiled, and end it with the block."""
    from earmark._runtime.jit.timing import CompileTimer

    has_started = False

    def start() -> None:
        from earmark._runtime.jit import cache

        nonlocal has_started
        if has_started or cache.writable_folder() is None:
            return
        has_started = True
        with suppress(OSError):
            helper = stack.enter_context(HelperProcess(is_silent=True))
            helper.send(RemoteCall(_precompile, (campaign,)))

    with ExitStack() as stack, CompileTimer(on_compile=start):
        yield


def _precompile(campaign: Path) -> None:
    """Compile the kernels that a campaign of this kind needs. The helper process runs this."""
    gc.disable()  # The collector would slow the compiler, and the helper is short-lived.
    calls = dry_run(earmark.Campaign.from_file(campaign))
    from earmark._runtime.jit import start_numba

    start_numba()
    from earmark._runtime.jit import compiler

    for function, arguments in reversed(calls.items()):
        compiler.compile_into_cache(function, arguments)


def dry_run(campaign: "earmark.Campaign") -> "FirstCalls":
    """Return the kernels that a small campaign of the same kind calls, without compiling any."""
    from earmark._cli.synthetic.small import small_campaign
    from earmark._runtime.jit import interpreting

    has_plans = bool(campaign.contact or campaign.conflict or campaign.requires)
    has_budget = any(rule.of != "count" for rule in campaign.volume)
    with interpreting.dry_run() as calls:
        # A dry run stops at the local search, which only a budget needs. The second solve then
        # reaches the steps that come after it.
        if has_budget:
            earmark.solve(small_campaign(_CUSTOMERS, has_plans), threads=1)
        earmark.solve(small_campaign(_CUSTOMERS, has_plans, has_budget=False), threads=1)
    return calls
