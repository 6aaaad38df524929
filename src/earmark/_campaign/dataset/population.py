"""Split the customers' table into parts on the engine, and check the ids."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from earmark._campaign.data.customers import ids
from earmark._campaign.data.customers.exchange import NOWHERE, Exchange, exchange
from earmark._campaign.data.customers.parts import Part, PartitionSettings, split_into_parts
from earmark._campaign.data.scores import long_scores
from earmark._campaign.inputs.inputs import Inputs
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.keys.report_only import report_only_columns
from earmark._io.labels.index import LabelIndex
from earmark._runtime.arrays import Hashes, Ints
from earmark._runtime.engines.sharded import Engine, Sharded

_NUMBERS_PER_SCORE = 4  # a row of long scores takes about this much room while it is routed
_KEY_COLUMNS = 3  # a row of long scores holds its customer, its action and its own number


@dataclass(frozen=True)
class Population:
    """A `Population` is the table of all customers, split into parts."""

    table: Part
    id: str | None  # the name of the id column
    local_parts: list[Part]
    parts: Sharded[Part]  # these are the `local_parts`, placed on the engine
    hashes: Sharded[Hashes]  # by part: (customers,) a hash of the seed and the id
    scores: long_scores.LongScores | None
    partition: PartitionSettings  # other tables are split by the same settings

    @cached_property
    def index(self) -> LabelIndex:
        """Bring all ids into this process, and index them. A position is an input row."""
        assert self.id
        return ids.index_ids(self.table, self.parts.map(ids.comparable_ids, self.id), self.id)

    @cached_property
    def _partitioned_ids(self) -> ids.PartitionedIds:
        assert self.id
        return ids.PartitionedIds.of(self.table, self.parts, self.id)

    def find(self, parts: Sharded[Part]) -> ids.ShardedLookup:
        """Find the customer of each row of another table, while the ids stay on the engine."""
        return self._partitioned_ids.find(parts)

    def send_to_parts(self, frames: Sharded[pl.DataFrame]) -> Exchange:
        """Send each row to the part that holds the customer in its column `input_row`."""
        first_rows = np.array([part.offset for part in self.local_parts])
        return exchange(frames, frames.persist(_part_of_rows, first_rows), len(first_rows))


def _part_of_rows(frame: pl.DataFrame, first_rows: Ints) -> Ints:
    rows = frame["input_row"].to_numpy()
    return np.where(rows < 0, NOWHERE, np.searchsorted(first_rows, rows, "right") - 1)


def read_population(
    campaign: Campaign,
    inputs: Inputs,
    engine: Engine,
    partition: PartitionSettings,
    warnings: list[str],
) -> Population:
    """Split the customers into parts. With only long scores, derive the customers first."""
    table = inputs.customers
    scores = None
    numbers_per_customer: float = len(inputs.actions.options)
    if inputs.scores is not None:
        assert campaign.id
        score_parts = engine.scatter(
            split_into_parts(inputs.scores, _KEY_COLUMNS + len(inputs.long_columns), partition)
        )
        scores = long_scores.LongScores(inputs.scores, Sharded(engine, score_parts), campaign.id)
        if table is None:
            table = long_scores.customers_of(scores.parts, campaign.id, inputs.attribute_columns)
        numbers_per_customer = _NUMBERS_PER_SCORE * len(inputs.scores) / len(table)
    assert table is not None

    deciding_amounts = set(inputs.amount_columns) - report_only_columns(campaign, inputs.actions)
    local_parts = split_into_parts(
        table, max(numbers_per_customer, len(deciding_amounts)), partition
    )
    parts = Sharded[Part](engine, engine.scatter(local_parts))
    hashes = parts.persist(ids.customer_hashes, campaign.id, campaign.seed)
    if campaign.id:
        ids.check_ids(table, parts, hashes, campaign.id, warnings)
    return Population(table, campaign.id, local_parts, parts, hashes, scores, partition)
