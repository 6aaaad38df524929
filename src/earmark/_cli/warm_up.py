"""The `warm-up` command, which compiles every kernel by running small synthetic campaigns."""

import tempfile
from pathlib import Path

import earmark
from earmark._cli import printing
from earmark._runtime.errors import InputError
from earmark._runtime.helper_process import HelperProcess, RemoteCall
from earmark._runtime.progress import job

_CUSTOMERS = 50_000  # With this many, a solve works on samples and screens the customers.
_FEW_CUSTOMERS = 600  # The jobs that solve many times use this many.
_CALENDAR_CUSTOMERS = 20


def warm_up() -> None:
    """Compile everything now, so that no later command does."""
    from earmark._runtime.jit import cache

    if (folder := cache.writable_folder()) is None:
        raise InputError(
            f"cannot write to {cache.folders()[0]}; set NUMBA_CACHE_DIR to a folder, here and "
            "wherever Earmark runs"
        )
    # A container image may run on other processors than the one that built it, so a second process
    # compiles generic code.
    with job("compiling"), HelperProcess(cache.GENERIC_PROCESSOR, is_silent=True) as generic:
        generic.send(RemoteCall(_compile_all))
        native_write_error = _compile_all()
        generic_write_error = generic.receive()
    if write_error := native_write_error or generic_write_error:
        raise InputError(f"cannot write to {folder}: {write_error}")
    printing.say(f"Compiled into {folder}.")


def _compile_all() -> str:
    """Compile every kernel. Return why one was not stored, or "" if all were."""
    from earmark._runtime import jit
    from earmark._runtime.jit import cache, interpreting

    interpreting.stop()
    jit.start_numba(may_use_generic_code=False)
    for exercise in (_solve, _decide, _choose_launches, _solve_calendar, _estimate):
        with tempfile.TemporaryDirectory() as scratch:
            exercise(Path(scratch))
    cache.mark_complete()
    return next((error.strerror or str(error) for error in cache.write_errors), "")


def _solve(scratch: Path) -> None:
    import polars as pl

    from earmark._cli.synthetic.small import small_campaign

    for has_plans in (False, True):
        earmark.solve(small_campaign(_CUSTOMERS, has_plans), threads=1)
    campaign = small_campaign(_FEW_CUSTOMERS)
    pl.DataFrame(campaign.customers).write_csv(scratch / "customers.csv")
    cap = earmark.Volume(max=_FEW_CUSTOMERS // 2)
    tied = campaign.replace(customers=scratch / "customers.csv", maximize=1.0, volume=[cap])
    earmark.solve(tied, threads=1)
    earmark.solve(campaign, method="pdlp", tolerance=1e-3, threads=1)
    soft = earmark.Similarity(between="store", ratio=1.05, penalty=1.0)
    earmark.solve(campaign.replace(similarity=[soft]), threads=1)
    earmark.compare(campaign, threads=1)
    earmark.solve(campaign, threads=1, progress=_interrupt_pricing)


def _interrupt_pricing(step: str) -> None:
    """Stop a solve before it has a policy, so that it makes a quick list."""
    if step == "pricing the rules: step 1":
        raise KeyboardInterrupt


def _decide(scratch: Path) -> None:
    from earmark._cli.synthetic.small import small_campaign

    campaign = small_campaign(_FEW_CUSTOMERS)
    result = earmark.solve(campaign.replace(holdout="10%", seed=0), threads=1)
    earmark.apply(result, customers=campaign.customers, live=scratch / "live.sqlite")


def _choose_launches(_: Path) -> None:
    from earmark._cli.synthetic.small import small_campaign

    launch = earmark.Launch(cost=10.0, at_most=2)
    for has_plans in (False, True):
        earmark.solve(small_campaign(_FEW_CUSTOMERS, has_plans).replace(launch=[launch]), threads=1)


def _solve_calendar(scratch: Path) -> None:
    from earmark._cli.synthetic.calendars import write_daily

    earmark.solve(write_daily(scratch, _CALENDAR_CUSTOMERS), threads=1)


def _estimate(_: Path) -> None:
    from earmark._cli.synthetic.experiment import CONTROL, simulate

    trial = simulate(_CUSTOMERS, zips=1)
    earmark.estimate(
        trial.table, treatment="arm", control=CONTROL, outcome="profit", features=trial.features
    )
