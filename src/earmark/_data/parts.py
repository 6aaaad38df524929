"""The customer table, opened and cut into parts. A part becomes one shard."""

from collections.abc import Iterable
from dataclasses import dataclass

from earmark._campaign.layout import Layout
from earmark._campaign.model import Campaign
from earmark._tables.long import one_row_each, widen
from earmark._tables.parquet import ParquetTable
from earmark._tables.read import open_table
from earmark._tables.table import Table, find_column, found_columns, require_columns

Part = Table | ParquetTable

_PARTS, _SMALLEST, _LARGEST = 8, 2**15, 2**20


@dataclass(frozen=True)
class Customers:
    table: Part
    layout: Layout

    @property
    def footprint(self) -> int:
        """About how many bytes a solve takes with everything in memory."""
        layout = self.layout
        table = 8 * len(layout.quantities) + 16 * len(layout.traits)
        shards = len(layout.options) * (8 * len(layout.channels) + 24) + 24
        return len(self.table) * (table + shards)

    def loaded(self) -> "Customers":
        return Customers(load(self.table), self.layout)

    def parts(self) -> list[Part]:
        """The cuts depend on the table alone, so that any engine gives the same sums."""
        count, width = len(self.table), len(self.layout.options) * (len(self.layout.channels) + 1)
        size = max(min(-(-count // _PARTS), _LARGEST, 12 * _LARGEST // width), _SMALLEST)
        return [self.table.slice(start, size) for start in range(0, count, size)]


def load(part: Part, names: Iterable[str] | None = None) -> Table:
    if isinstance(part, Table):
        return part
    if names is None:
        return part.load()
    return part.load(found_columns(names, part.header, part.name) or part.header[:1])


def open_customers(campaign: Campaign, warnings: list[str]) -> Customers:
    layout = Layout(campaign)
    wanted = layout.traits + layout.quantities
    if campaign.scores is None and campaign.action_column is None:
        optional = [term for term in layout.objective if isinstance(term, str)]
        table = open_table(campaign.customers, "customers", wanted, warnings, may_be_blank=optional)
        require_columns(wanted, table.header, table.name)
        return Customers(table, layout)

    assert campaign.id is not None
    action = campaign.action_column or "action"
    wide = long = load(open_table(campaign.customers, "customers", [*wanted, action], warnings))
    if campaign.scores is None:
        require_columns([*wanted, action], long.header, long.name)
        wide = one_row_each(long, campaign.id, layout.traits)
    else:
        long = load(open_table(campaign.scores, "scores", [*wanted, action], warnings))
    scores = [c for c in layout.quantities if find_column(c, long.header, long.name)]
    others = [column for column in wanted if column not in scores]
    require_columns(others, wide.header, wide.name if scores else long.name)
    table = widen(long, campaign.id, action, layout.options, scores, wide, warnings)
    return Customers(table, Layout(campaign, scores))
