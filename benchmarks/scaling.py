"""Time and memory against customers, actions, threads, segments and workers."""

import pickle
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import polars as pl

import earmark
from benchmarks.common import (
    WHOLE,
    WORK,
    club,
    command,
    main,
    median_solve,
    rounding,
    run,
    table,
    timed,
    whole,
)
from earmark._cli.synthetic.club import PAPER_CUSTOMERS, customer_parts

PHASES = ["preparing", "pricing", "small LPs", "pooling", "verifying", "rounding"]
OFFERS = ["letter", "coupon", "call"]
PAST_CONTACTS = 3  # for each customer, on average

HOUSEHOLDS_CAMPAIGN = """
customers = "customers.parquet"
id = "id"
actions = {offers}
maximize = "profit_{{action}}"
{history}

[[volume]]
name = "stock"
per = "action"
max = "10%"

[[contact]]
name = "cap"
per = "household"
{cap}
"""
# This solves a campaign on local workers, and prints the peak memory of the driver alone, in kB.
DRIVER_PEAK_SCRIPT = """
import pathlib, re, sys, earmark
result = earmark.solve(sys.argv[1], workers=2, out=sys.argv[2])
assert result.summary["status"] == "optimal" and result.keeps_rules
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""


def _phases(name: str, found: dict[str, Any], one: float) -> list[str]:
    seconds = found["solve_seconds"]
    assert found["status"] == "optimal"
    return [
        name,
        f"{seconds:.2f}",
        f"{seconds / one:.0f}",
        *(f"{found['seconds'][p]:.2f}" for p in PHASES),
        rounding(found),
    ]


def customers(one: float) -> None:
    sizes = [100_000, 516_435, PAPER_CUSTOMERS, 10 * PAPER_CUSTOMERS]
    rows = (_phases(f"{n:,}", median_solve(club(n)), one) for n in sizes)
    table(["Customers", "Seconds", "Passes", *PHASES, "Rounding loss"], rows)


def threads(one: float) -> None:
    rows = (_phases(str(n), median_solve(club(), threads=n), one) for n in (1, 2))
    table(["Threads", "Seconds", "Passes", *PHASES, "Rounding loss"], rows)


def two_threads(one: float) -> None:
    """The solve at ten times the paper's size, in fresh processes, as the better of two runs."""
    big = club(10 * PAPER_CUSTOMERS)
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for count in (1, 2, 1, 2):
        _, found = command(big, "--threads", count)
        assert found["status"] == "optimal"
        seconds[count].append(found["solve_seconds"])
    alone, together = min(seconds[1]), min(seconds[2])
    figures = [f"{figure:.2f}" for figure in (alone, together, alone / together)]
    table(["One thread (s)", "Two threads (s)", "Two over one"], [figures])


def _households(customers: int, has_history: bool) -> Path:
    """A synthetic campaign with text ids and a cap on each household, written on first use."""
    path = WORK / f"{'history' if has_history else 'households'}-{customers}" / "campaign.toml"
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    ids = "C" + pl.Series(rng.permutation(customers)).cast(pl.String)
    homes = "H" + pl.Series(rng.integers(customers * 2 // 3, size=customers)).cast(pl.String)
    profits = {f"profit_{offer}": rng.normal(0, 1, customers) for offer in OFFERS}
    frame = pl.DataFrame({"id": ids, "household": homes, **profits})
    frame.write_parquet(path.with_name("customers.parquet"))
    keys = {"history": "", "cap": "max = 1"}
    if has_history:
        rows = PAST_CONTACTS * customers
        past = {
            "id": ids.gather(rng.integers(customers, size=rows)),
            "action": pl.Series(OFFERS).gather(rng.integers(len(OFFERS), size=rows)),
        }
        pl.DataFrame(past).write_parquet(path.with_name("history.parquet"))
        keys = {"history": 'history = "history.parquet"', "cap": "max = 8\ncount_history = true"}
    path.write_text(HOUSEHOLDS_CAMPAIGN.format(offers=OFFERS, **keys))
    return path


def _driver_memory(customers: int, has_history: bool) -> None:
    """Print the driver's peak memory on Dask, at this many customers and at five times as many."""
    earmark.solve(_households(60_000, has_history))  # compiling would add to the first peak
    sizes = [customers, 5 * customers]
    peaks = []
    for campaign in (_households(size, has_history) for size in sizes):
        with tempfile.TemporaryDirectory(dir=WORK) as out:
            peaks.append(int(run(["-c", DRIVER_PEAK_SCRIPT, campaign, out]).output) / 1e6)
    figures = [f"{figure:.2f}" for figure in (*peaks, peaks[1] / peaks[0])]
    table([*(f"Driver GB at {size:,}" for size in sizes), "Ratio"], [figures])


def driver_with_households(one: float) -> None:
    _driver_memory(1_000_000, has_history=False)


def driver_with_history(one: float) -> None:
    _driver_memory(1_000_000, has_history=True)


def actions(one: float) -> None:
    zips = next(customer_parts(PAPER_CUSTOMERS))["zip5"]

    def row(count: int) -> list[str]:
        rng, names = np.random.default_rng(count), [f"a{j}" for j in range(count)]
        home, shared = zips.rank("dense").to_numpy() - 1, rng.normal(0, 0.3, len(zips))
        columns = {
            a: shared + rng.normal(0.1, 0.1, 229)[home] + rng.normal(0, 0.3, len(zips))
            for a in names
        }
        mix = earmark.Volume(per=["zip5", "action"], min=f"{50 / count}%", max=f"{100 / count}%")
        fair = earmark.Similarity(between="zip5", per="action", ratio=1.4)
        frame = pl.DataFrame(columns).with_columns(zips)
        campaign = earmark.Campaign(
            customers=frame, actions=names, maximize="{action}", volume=[mix], similarity=[fair]
        )
        return _phases(str(count), median_solve(campaign, 1), one)

    table(["Actions", "Seconds", "Passes", *PHASES, "Rounding loss"], map(row, (2, 5, 10, 20, 50)))


def engines(one: float) -> None:
    ways = [[], ["--workers", 2], ["--memory-limit", "2GB"]]
    big = club(10 * PAPER_CUSTOMERS)
    rows = (whole(" ".join(map(str, way)) or "threads", big, one, *way) for way in ways)
    table(["20,657,580 customers", *WHOLE], rows)


def national(one: float) -> None:
    row = whole("--memory-limit 8GB", club(100_000_000), one, "--memory-limit", "8GB")
    table(["100,000,000 customers", *WHOLE], [row])


def segments(one: float) -> None:
    campaigns = ((zips, club(5_000_000, "both", zips=zips)) for zips in (2000, 10_000))
    rows = (whole(f"{zips:,}", campaign, one, "--time-limit", 480) for zips, campaign in campaigns)
    table(["Zips", *WHOLE], rows)


def most_segments(one: float) -> None:
    row = whole("30,000", club(5_000_000, "both", zips=30_000), one, "--time-limit", 480)
    table(["Zips", *WHOLE], [row])


def rounds(one: float) -> None:
    """What each kind of pass sends to and from the workers, and how long the driver waits."""
    from earmark._runtime.engines.dask import DaskEngine

    seen: dict[str, Counter[str]] = {}
    persist, compute = DaskEngine.persist, DaskEngine.compute

    def counting_persist(self: DaskEngine, work: Any, calls: list[list[Any]]) -> Any:
        seconds, futures = timed(lambda: persist(self, work, calls))
        sent = sum(a.nbytes for call in calls for a in call if isinstance(a, np.ndarray))
        seen.setdefault(work.__name__, Counter()).update(
            rounds=1, tasks=len(calls), sent=sent, submit=seconds
        )
        return futures

    def counting_compute(self: DaskEngine, work: Any, calls: list[list[Any]]) -> Any:
        seconds, results = timed(lambda: compute(self, work, calls))
        seen[work.__name__].update(wait=seconds, received=len(pickle.dumps(results)))
        return results

    with mock.patch.multiple(DaskEngine, persist=counting_persist, compute=counting_compute):
        found = earmark.solve(club(10 * PAPER_CUSTOMERS), workers=2, out=WORK / "rounds")

    def rows() -> Iterator[list[Any]]:
        for name, count in seen.items():
            each = {key: value / count["rounds"] for key, value in count.items()}
            sizes = (f"{each.get(key, 0) / 1e3:,.0f}" for key in ("sent", "received"))
            times = (f"{each.get(key, 0) * 1e3:.0f}" for key in ("submit", "wait"))
            yield [name, count["rounds"], f"{each['tasks']:.0f}", *sizes, *times]

    table(["Step", "Rounds", "Tasks", "kB out", "kB back", "Driver ms", "Round ms"], rows())
    print(f"\n{sum(count['rounds'] for count in seen.values())} rounds;", found.summary["seconds"])


def reading(one: float) -> None:
    script = (
        "import sys, time; from earmark._io.read import open_table\n"
        "names = ['household', 'zip5', 'profit_trial_30', 'profit_trial_60']\n"
        "began = time.perf_counter(); t = open_table(sys.argv[1], '', names, [])\n"
        "t = t.load() if hasattr(t, 'load') else t\n"
        "[t.numbers(name) for name in names[2:]]; print(time.perf_counter() - began)"
    )

    def row(count: int) -> list[str]:
        parquet = club(count).with_name("customers.parquet")
        if not (csv := parquet.with_suffix(".csv")).exists():
            pl.scan_parquet(parquet).sink_csv(csv)
        cells = [f"{count:,}", f"{csv.stat().st_size / 1e9:.2f}"]
        for process in (run(["-c", script, path]) for path in (csv, parquet)):
            cells += [f"{float(process.output):.2f}", f"{process.gigabytes:.2f}"]
        return cells

    header = ["Rows", "CSV GB", "CSV seconds", "Peak GB", "Parquet seconds", "Peak GB"]
    table(header, map(row, [PAPER_CUSTOMERS, 5_000_000, 10 * PAPER_CUSTOMERS]))


if __name__ == "__main__":
    main(
        __doc__,
        customers,
        threads,
        two_threads,
        driver_with_households,
        driver_with_history,
        actions,
        reading,
        engines,
        rounds,
        national,
        segments,
        most_segments,
    )
