"""Decide for a table of new customers, and build the tables that `apply` and `decide` return."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import polars as pl

from earmark._campaign.dataset.dataset import Dataset
from earmark._campaign.rules.stored.prices import USAGE_SCHEMA
from earmark._optimizer.problem.shard import Choice
from earmark._planning.verify.audit import Audit
from earmark._report.output import lists
from earmark._runtime.diagnostics import raise_deferred_errors
from earmark._runtime.engines.sharded import Sharded
from earmark._serving.batch.diagnostics import drift_warnings, usage_checks
from earmark._serving.choice.dataset_choice import choose_at_stored_prices
from earmark._serving.holdout.counterfactual import decide_counterfactual
from earmark._serving.policy.stored_policy import StoredPolicy


class BatchList(NamedTuple):
    """A `BatchList` is the verified list for a batch of new customers."""

    stored: StoredPolicy  # this has the prices at which the list was chosen
    contacts: lists.ListRows
    dataset: Dataset  # the dataset to whose pairs the choices refer
    choices: Sharded[Choice]
    audit: Audit
    limited_by: Sequence[str] = ()  # the rules whose maxima made the list give up contacts


# A `ListMaker` makes the list for a dataset, and appends to the warnings that it is given.
ListMaker = Callable[[StoredPolicy, Dataset, list[str]], BatchList]


class DecidedBatch(NamedTuple):
    """A `DecidedBatch` is a batch's list as the tables that the user gets."""

    assignment: pl.DataFrame
    holdout: pl.DataFrame | None
    rules: pl.DataFrame  # what the list uses of each rule on totals
    batch_list: BatchList


def batch_list_of(
    stored: StoredPolicy, dataset: Dataset, choices: Sharded[Choice], audit: Audit
) -> BatchList:
    return BatchList(stored, lists.list_rows(dataset, choices), dataset, choices, audit)


def list_at_stored_prices(stored: StoredPolicy, dataset: Dataset, warnings: list[str]) -> BatchList:
    """Give everyone their best plan. Bans and contact rules hold, but rules on totals may not."""
    chosen = choose_at_stored_prices(stored, dataset, warnings)
    warnings.extend(drift_warnings(stored, chosen))
    return batch_list_of(stored, chosen.dataset, chosen.choices, chosen.audit)


def decide_batch(
    stored: StoredPolicy,
    dataset: Dataset,
    make_list: ListMaker,
    shape: lists.ListShape,
    warnings: list[str],
) -> DecidedBatch:
    """Make a batch's list with `make_list`, and decide what its holdout would have got."""
    lists.check_shape(dataset, shape)
    listed = make_list(stored, dataset, warnings)
    raise_deferred_errors(warnings)  # reading the labels of `personalize_by` may have added some
    holdout = None
    if dataset.draw is not None:
        holdout = decide_counterfactual(listed.stored, dataset, shape).rows
    uses = [rule.usage_table(check) for rule, check in usage_checks(listed.audit)]
    return DecidedBatch(
        assignment=lists.frame_of_rows(dataset, listed.contacts, lists.layout_of(dataset, shape)),
        holdout=holdout,
        rules=pl.concat([pl.DataFrame(schema=USAGE_SCHEMA), *uses], how="vertical_relaxed"),
        batch_list=listed,
    )
