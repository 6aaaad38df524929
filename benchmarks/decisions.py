"""Deciding at stored prices."""

import numpy as np
import polars as pl

import earmark
from benchmarks.common import WORK, club, command, main, run, table, timed


def stored(one: float) -> None:
    campaign, out = earmark.Campaign.from_file(club()), WORK / "stored"
    solved, people = earmark.solve(campaign, out=out), pl.read_parquet(campaign.customers.path)
    result = earmark.load(out)
    seconds, again = min(
        (timed(lambda: result.decide(people, limits="ignore")) for _ in range(3)),
        key=lambda own: own[0],
    )
    differ = (again[:, 1:].to_numpy() != solved.assignment[:, 1:].to_numpy()).any(axis=1).sum()
    # A bootstrap sample: the same population, with each zip's own level.
    fresh = people.sample(fraction=1, with_replacement=True, seed=1).with_columns(
        people[campaign.id]
    )
    new, best = (
        earmark.apply(result, customers=fresh),
        earmark.solve(campaign.replace(customers=fresh)),
    )
    counts = [own.assignment[:, 1:].sum().to_numpy() for own in (new, solved)]
    rows = people[:5000].to_dicts()
    each = timed(lambda: [result.decide(row, limits="ignore") for row in rows])[0] / len(rows)
    why = min(run(["-m", "earmark", "why", out, people[campaign.id][-1]]).seconds for _ in range(2))
    tiny = min(command(club(2000, digits=3))[0].seconds for _ in range(2))
    figures = {
        "Solved customers decided otherwise": f"{differ:,} of {len(people):,}",
        "Fresh sample: worst count, off by": f"{np.abs(counts[0] / counts[1] - 1).max():.2%}",
        "Fresh sample: profit against solving again": f"{new.objective / best.objective - 1:+.3%}",
        "One customer": f"{1e3 * each:.2f} ms",
        "All customers": f"{seconds / one:.0f} passes",
        "`why`, over solving 2,000 customers": f"{why / tiny:.2f}",
    }
    table(["Paper case", ""], figures.items())


if __name__ == "__main__":
    main(__doc__, stored)
