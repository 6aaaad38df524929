"""A synthetic warehouse club with the paper's sizes and the rules of its appendix A.7.

The cases: `paper` has pairs in one direction and `both` in both; `cents` and `leaves` round profits
to 0.01 and 0.50, which makes ties; `budget` adds budgets on costs, by zip and by overlapping tier.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from earmark._base.arrays import Array

ACTIONS = ["trial_30", "trial_60", "trial_120", "discount_25", "discount_50"]
PAPER_CUSTOMERS, PAPER_ZIPS = 2_065_758, 229
_ROWS_AT_ONCE = 25_000_000

_RULES = """
[[volume]]
name = "mix"
per = ["{zip}", "action"]
min = {{ trial_30 = "30%", trial_60 = "5%", trial_120 = "5%", discount_25 = "30%", discount_50 = "5%" }}
max = {{ trial_30 = "35%", trial_60 = "10%", trial_120 = "10%", discount_25 = "35%", discount_50 = "10%" }}

[[volume]]
name = "reach"
per = "{zip}"
min = "70%"

[[similarity]]
name = "fair mix"
per = "action"
{pairs}

[[similarity]]
name = "fair weight"
of = {{ trial_30 = 0.3, trial_60 = 0.3, trial_120 = 0.2, discount_25 = 0.1, discount_50 = 0.1 }}
{pairs}
"""  # noqa: E501

_BUDGETS = """
[[volume]]
name = "zip budget"
of = "cost_{action}"
per = "zip5"
average = true
max = 1.05

[[volume]]
name = "tier budget"
of = "cost_{action}"
per = "tier"
average = true
bounds = "tiers.csv"
"""


def places(rng: np.random.RandomState, zips: int = PAPER_ZIPS) -> tuple[pl.DataFrame, Array]:
    """Nested zip areas and states, in the paper's proportions, and each zip's share of homes."""
    if zips == PAPER_ZIPS:
        zip3 = [f"{z:03d}" for z in (*range(10, 18), *range(60, 66), *range(120, 124))]
        states = ["MA"] * 8 + ["CT"] * 6 + ["NY"] * 4
    else:
        zip3 = [f"{z:03d}" for z in range(int(np.clip(zips * 18 // PAPER_ZIPS, 1, 900)))]
        states = [f"S{k * min(len(zip3) // 6 + 1, 50) // len(zip3):02d}" for k in range(len(zip3))]
    areas = int(np.clip(zips * 87 // PAPER_ZIPS, len(zip3), 8 * len(zip3)))
    zip4 = _subdivide(rng, zip3, areas)
    zip5 = _subdivide(rng, zip4, zips)
    extra, floor = rng.gamma(1.5, size=zips), 4000 * PAPER_ZIPS / zips
    share = (floor + extra / extra.sum() * (PAPER_CUSTOMERS - PAPER_ZIPS * 4000)) / PAPER_CUSTOMERS
    frame = pl.DataFrame({f"zip{n}": [z[:n] for z in zip5] for n in (5, 4, 3)})
    return frame.with_columns(state=pl.col("zip3").replace(zip3, states)), share


def _subdivide(rng: np.random.RandomState, codes: list[str], total: int) -> list[str]:
    sizes = np.full(len(codes), 1)
    for _ in range(total - len(codes)):
        sizes[rng.choice(np.flatnonzero(sizes < 10))] += 1
    return [f"{code}{digit}" for code, n in zip(codes, sizes, strict=True) for digit in range(n)]


def homes(share: Array, count: int) -> Array:
    sizes = np.diff(np.round(np.r_[0, np.cumsum(share)] * count)).astype(int)
    return np.repeat(np.arange(len(share)), sizes)


def customer_parts(
    count: int, case: str = "paper", zips: int = PAPER_ZIPS, seed: int = 1
) -> Iterator[pl.DataFrame]:
    rng = np.random.RandomState(seed)
    where, share = places(rng, zips)
    area = np.unique(where["zip3"].to_numpy(), return_inverse=True)[1]
    local = rng.normal(size=(area.max() + 1, 8))[area] * 0.4 + rng.normal(size=(zips, 8)) * 0.4
    slope = rng.normal(size=(8, 1)) * 0.15 + rng.normal(size=(8, 5)) * 0.12
    size = count if count <= _ROWS_AT_ONCE else _ROWS_AT_ONCE // 5
    for start in range(0, count, size):
        home = homes(share, min(size, count - start))
        traits = rng.normal(size=(len(home), 8)) + local[home]
        traits[:, :2] = traits[:, :2] > 0.5
        traits[:, 2] = np.exp(0.6 * traits[:, 2]) - 1
        profit = np.round(np.array([0.25, 0.15, -0.1, 0.3, 0.1]) + traits @ slope, 6)
        if case in ("cents", "leaves"):
            profit = np.round(profit, 2) if case == "cents" else np.round(profit * 2) / 2
        household = start + np.arange(len(home))
        columns = {"household": household, "tier": household % 10}
        columns |= {f"profit_{a}": profit[:, j] for j, a in enumerate(ACTIONS)}
        if case == "budget":
            level = np.exp(0.25 * traits[:, 3:4] + 0.1 * traits[:, 3:8])
            cost = np.round(np.array([0.5, 0.8, 1.3, 0.9, 1.6]) * level, 4)
            columns |= {f"cost_{a}": cost[:, j] for j, a in enumerate(ACTIONS)}
        yield pl.DataFrame(columns).hstack(where[home])[rng.permutation(len(home))]


def campaign_text(
    case: str = "paper", digits: int = 5, customers: str = "customers.parquet"
) -> str:
    tiers = ["state = 1.3", "zip3 = 1.2", "zip4 = 1.1"][: digits - 2]
    pairs = (
        f'between = "zip{digits}"\nratio = 1.4\nratio_within = {{ {", ".join(tiers)} }}\n'
        f'pairs = "{"all" if case == "both" else "ascending"}"'
    )
    actions = ", ".join(f'"{action}"' for action in ACTIONS)
    head = (
        f'# A synthetic campaign.\ncustomers = "{customers}"\nid = "household"\n'
        f'actions = [{actions}]\nmaximize = "profit_{{action}}"\n'
    )
    budgets = _BUDGETS if case == "budget" else ""
    return head + _RULES.format(zip=f"zip{digits}", pairs=pairs) + budgets


def write_club(
    folder: Path,
    customers: int = PAPER_CUSTOMERS,
    case: str = "paper",
    digits: int = 5,
    zips: int = PAPER_ZIPS,
) -> Path:
    """Write the customers and their campaign. Return the campaign file's path."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "customers.parquet"
    for k, part in enumerate(customer_parts(customers, case, zips)):
        if part.height < customers:
            path.mkdir(exist_ok=True)
        part.write_parquet(path / f"part-{k:03d}.parquet" if path.is_dir() else path)
    if case == "budget":
        caps = "".join(f"{tier},{0.66 + 0.01 * tier:.2f}\n" for tier in range(10))
        (folder / "tiers.csv").write_text("tier,max\n" + caps)
    (folder / "campaign.toml").write_text(campaign_text(case, digits))
    return folder / "campaign.toml"
