"""Send a table of customers through a live state, in the order of its rows."""

from itertools import islice

import numpy as np

from earmark._campaign.dataset.dataset import Dataset
from earmark._optimizer.problem.shard import OPTION_BITS, Choice, Shard
from earmark._planning.verify.audit import audit
from earmark._report.output.lists import ListRows
from earmark._runtime.arrays import Ints, indptr_to_row_ids, is_among
from earmark._runtime.diagnostics import raise_deferred_errors
from earmark._runtime.progress import report_step
from earmark._serving.batch.deciding import BatchList
from earmark._serving.live.session import LiveSession
from earmark._serving.live.table_arrivals import arrivals_of, identities_of
from earmark._serving.policy.stored_policy import StoredPolicy

# Transactions are kept this small so that they do not hold up a service that uses the same state.
_CUSTOMERS_PER_TRANSACTION = 200


def list_through_state(
    session: LiveSession, stored: StoredPolicy, dataset: Dataset, warnings: list[str]
) -> BatchList:
    """Decide and record each customer of a dataset, and return the list that they get."""
    # Every customer is checked before anything is recorded.
    identities = identities_of(dataset)
    for first in range(0, len(identities), _CUSTOMERS_PER_TRANSACTION):
        session.refuse_look_alikes(identities[first : first + _CUSTOMERS_PER_TRANSACTION])
    arrivals = arrivals_of(stored, dataset, identities, warnings)
    by_row: list[list[int]] = []
    while chunk := list(islice(arrivals, _CUSTOMERS_PER_TRANSACTION)):
        raise_deferred_errors(warnings)  # the first arrival may have added some
        by_row += session.decide(chunk, warnings)
        report_step(f"recorded {len(by_row):,} of {len(identities):,} customers")
    warnings[:] = dict.fromkeys(warnings)

    row = np.repeat(np.arange(len(by_row)), [len(options) for options in by_row])
    option = np.array([option for options in by_row for option in options], np.int16)
    choices = dataset.shards.persist(_choice, row << OPTION_BITS | option)
    return BatchList(
        stored,
        ListRows(row, option, np.ones(len(row))),
        dataset,
        choices,
        audit(dataset, choices, is_list=True),
    )


def _choice(shard: Shard, given: Ints) -> Choice:
    """Select the pairs of a shard that are `given`, each as row << OPTION_BITS | option."""
    pairs = shard.input_row[indptr_to_row_ids(shard.indptr)] << OPTION_BITS | shard.option
    return Choice(is_among(pairs, given).view(np.int8))
