"""Define `Inputs`: a campaign's open tables, and which of them holds each column that it names."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.parts import Part
from earmark._campaign.data.pairs.sentinels import Sentinel
from earmark._campaign.inputs.estimates import Estimates
from earmark._io.formulas.formula import Formula
from earmark._io.labels.spelling import KnownLabels
from earmark._io.tables.table import Table

# These are the measured bytes that a solve takes for its tables, shards and derived arrays.
_PER_SCORE_ROW = 40
_PER_SCORE_AMOUNT = 24
_PER_CUSTOMER = 44
_PER_NUMBER = 8
_PER_LABEL = 16
_PER_PAIR = 20
_PER_PAIR_AMOUNT = 12
_PER_CONTACT = 64  # This adds up the arrays that a row of the history passes through.


class SolveContext(NamedTuple):
    """A `SolveContext` holds what new customers take from the solve whose prices they get.

    These facts describe the whole population, so they cannot be learnt from a few new customers.
    """

    labels: Mapping[str, KnownLabels]  # the labels that the solve met, by column
    group_columns: Sequence[str]  # the column of `personalize_by`, if it had one
    sentinels: Sequence[Sentinel] = ()
    # By column, these are the labels that the solve met in the columns that formulas test.
    compared_labels: Mapping[str, Sequence[str]] = {}


@dataclass(frozen=True)
class Inputs:
    """`Inputs` are a campaign's open tables, with computed columns added and formats inferred."""

    actions: Actions
    customers: Part | None  # None if the campaign has only long scores
    scores: Part | None  # the long scores, or None if the scores are columns of `customers`
    history: Part | None  # None if no rule counts it
    locks: Table | None
    attribute_columns: list[str]  # these describe the customer, whatever the action
    amount_columns: list[str]  # these hold quantities, and are not in the catalog
    long_columns: list[str]  # the amount columns that have a value for each pair
    formulas: list[Formula]  # the computed columns that are read, except the catalog's
    pair_formulas: list[Formula]  # the formulas on long scores that also read other tables
    stored_columns: list[str]  # all columns that are read, with each formula replaced by its inputs
    estimates: Estimates  # this is empty at stored prices
    max_actions: int | str  # a number or a column; "any" has become a number
    # In a fresh solve these are all the customers, so a label that they lack is a mistake. At
    # stored prices they are a few of many.
    is_fresh_solve: bool
    # These mark the numbers that mean "never". A fresh solve fills them in once it has shards.
    sentinels: Sequence[Sentinel]
    compared_labels: dict[str, list[str]]  # the distinct labels of each column that a formula tests

    @property
    def main_table(self) -> Part:
        """Return the table that holds the scores."""
        table = self.customers if self.scores is None else self.scores
        assert table is not None
        return table

    @property
    def memory_bytes(self) -> int:
        """Estimate how many bytes a solve takes with everything in memory."""
        contacts = 0 if self.history is None else len(self.history)
        return self._bytes_without_history + contacts * _PER_CONTACT

    @property
    def _bytes_without_history(self) -> int:
        amounts = len(self.amount_columns)
        if self.scores is not None:
            return len(self.scores) * (_PER_SCORE_ROW + _PER_SCORE_AMOUNT * amounts)
        options = len(self.actions.options)
        amounts_per_pair = max(math.ceil(amounts / options) - 1, 0)
        table_bytes = _PER_NUMBER * amounts + _PER_LABEL * len(self.attribute_columns)
        pair_bytes = options * (_PER_PAIR + _PER_PAIR_AMOUNT * amounts_per_pair)
        return len(self.main_table) * (_PER_CUSTOMER + table_bytes + pair_bytes)
