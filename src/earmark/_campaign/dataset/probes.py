"""Store a quantity in the shards as a *probe*: a sum that no rule limits.

The reserves and the forecast use probes to read their inputs pair by pair.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from earmark._campaign.data.actions.actions import Slots
from earmark._campaign.data.customers.segments import Segments
from earmark._campaign.data.pairs.quantity import Quantity
from earmark._campaign.data.pairs.sums import Sum
from earmark._campaign.rules.rule import BindingContext
from earmark._optimizer.problem.shard import Shard
from earmark._runtime.arrays import Floats


def register_probe(
    quantity: Quantity, actions: Sequence[str], segments: Segments, context: BindingContext
) -> Sum:
    """Register a quantity for these actions, so that shards built afterwards carry it."""
    slot = np.full(len(context.actions.names), -1)
    slot[[context.actions.index[action] for action in actions]] = 0
    slots = Slots(slot, [None], pl.DataFrame())
    # A probe must not share an amount row with a rule, since a row's amounts decide its scaling.
    context.quantities.close_rows()
    return context.quantities.sum_of(quantity, segments, slots, "the scores' errors")


def read_probe(probed: Sum, shard: Shard) -> Floats:
    """Read each pair's amount. It is 0 for a blank, and outside the probe's segments."""
    amounts = np.zeros(len(shard.option))
    probed.charge(shard, prices=np.full((len(probed.segments), 1), -1.0), net=amounts)
    return amounts
