"""A campaign with its customers read and checked, wherever the engine keeps them."""

from dataclasses import dataclass, replace

import numpy as np

from earmark._base import limits
from earmark._base.errors import InputError
from earmark._campaign.groups import Groups, form_groups
from earmark._campaign.laying import lay_rules
from earmark._campaign.layout import Layout
from earmark._campaign.measures import Measure, VolumeMeasure
from earmark._campaign.model import Campaign
from earmark._campaign.shards import Survey, build_shard, row_place, survey
from earmark._data.cells import Cells, find_cells
from earmark._data.ids import check_ids
from earmark._data.parts import Customers, Part
from earmark._engine.spread import Engine, Spread
from earmark._problem.arrays import Array, Shard
from earmark._tables.labels import look_alikes


@dataclass(frozen=True)
class Dataset:
    campaign: Campaign
    layout: Layout
    table: Part
    parts: Spread[Part]
    cells: Cells
    measures: list[Measure]
    shards: Spread[Shard]
    survey: Survey
    groups: Groups | None
    stuck: str | None  # why some customer has no choice at all

    @property
    def customers(self) -> int:
        return len(self.table)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.cells.size), len(self.layout.channels) + 1, len(self.layout.options)

    @property
    def scale(self) -> float:
        """A typical customer's profit."""
        return float(np.median(self.survey.typical)) if self.survey.typical else 1.0

    def never_negative(self, measure: Measure, weights: Array | None = None) -> bool:
        weights = measure.weights if weights is None else weights
        return bool((weights >= 0).all() and not measure.sums(self.survey.negative, weights).any())

    def grain(self, measure: Measure, weights: Array | None = None) -> Array:
        return measure.grain(self.survey.gross, self.survey.nonzero, weights)

    def revised(self, campaign: Campaign) -> "Dataset":
        """The same customers under rules that read no new column."""
        measures = lay_rules(campaign.rules, self.layout, self.cells, self.table, [])
        return replace(self, campaign=campaign, measures=measures)


def read_dataset(
    campaign: Campaign, customers: Customers, engine: Engine, warnings: list[str]
) -> Dataset:
    table, layout = customers.table, customers.layout
    parts = Spread[Part](engine, engine.place(customers.parts()))
    width = (len(layout.channels) + 1) * len(layout.options)
    most = limits.CELL_ENTRIES // width
    cells = find_cells(parts, layout.labels, layout.filters, layout.compared, most)
    for labels in cells.labels:
        warnings += look_alikes(labels, table.name)
    measures = lay_rules(campaign.rules, layout, cells, table, warnings)
    if layout.id:
        check_ids(parts, layout.id, len(table))

    shape = (len(cells.size), len(layout.channels) + 1, len(layout.options))
    needed = np.zeros(shape, bool)
    for measure in measures:
        over = measure.over if isinstance(measure, VolumeMeasure) else None
        for weights in (measure.weights, *([] if over is None else [over])):
            needed[measure.segments.of_cell >= 0] |= weights.any(axis=0)
    shards = parts.keep(build_shard, cells.codes, layout, needed)
    found = shards.total(survey, parts, shape)
    stuck = next((f"the customer in {place} is" for place in found.stuck), None)

    groups = None
    if layout.group:
        members = find_cells(parts, [layout.group], {}, [], len(table))
        labels = members.labels[layout.group]
        if (blank := labels.is_null().to_numpy()).any():
            place = row_place(table, int(members.first_row[blank].min()), layout.group)
            raise InputError(f"{place}: blank, but `personalize_by` needs it")
        warnings += look_alikes(labels, table.name)
        groups = form_groups(shards, members, shape[0], layout.group)
        if not stuck and (short := groups.allowed.sum(axis=1) < groups.least).any():
            stuck = f"the members of group {labels[int(short.argmax())]!r} are together"
    stuck = stuck and f"{stuck} eligible for fewer actions than `min_actions` demands"

    dataset = Dataset(campaign, layout, table, parts, cells, measures, shards, found, groups, stuck)
    for measure in measures:
        ratio = isinstance(measure, VolumeMeasure) and measure.over is not None
        if ratio and not dataset.never_negative(measure, measure.over):  # type: ignore[union-attr]
            raise InputError(f"rule {measure.name!r}: `over` cannot hold negative values")
    return dataset
