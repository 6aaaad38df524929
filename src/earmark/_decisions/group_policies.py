"""Under `personalize_by`, a new customer draws from the stored policy of their group."""

from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from earmark._base.arrays import Floats, Ints, owners
from earmark._base.errors import some
from earmark._base.hashing import fractions, mix_all
from earmark._base.words import counted
from earmark._data.parts import Part, load
from earmark._decisions.stored import Stored
from earmark._problem.shard import OPTION_BITS, Shard


class GroupPolicies(NamedTuple):
    group: Ints  # customers; -1 for one whose group has no policy
    pair: Ints  # the groups' pairs in order, as group << OPTION_BITS | option
    probability: Floats  # of each of those

    def overruling(self, shard: Shard, net: Floats) -> Floats:
        """Net values of 1 for the pairs that are drawn, and -1 for the rest of a member's.

        A group's probabilities are laid end to end, and a comb with teeth 1 apart is laid over
        them, shifted by the customer's hash. Each pair that a tooth falls on is drawn.
        """
        customer = owners(shard.start)
        group = self.group[shard.row][customer]
        reached = np.r_[0.0, np.cumsum(self.probability)]

        def reached_at(option: Ints | int, side: Literal["left", "right"]) -> Floats:
            return reached[np.searchsorted(self.pair, group << OPTION_BITS | option, side)]

        shift = fractions(mix_all(shard.key, 1))[customer] - reached_at(0, "left")
        teeth_before = np.floor(reached_at(shard.option, "left") + shift)
        teeth_after = np.floor(reached_at(shard.option, "right") + shift)
        drawn = np.where(teeth_after > teeth_before, 1.0, -1.0)
        return np.where(group < 0, net, drawn)


def group_policies(stored: Stored, customers: Part, warnings: list[str]) -> GroupPolicies | None:
    if "groups" not in stored.tables:
        return None
    column = stored.campaign["personalize_by"]
    policies = stored.frame("groups")
    known = policies["group"].unique(maintain_order=True)

    def numbered(labels: pl.Series) -> Ints:
        numbers = np.arange(len(known))
        return labels.replace_strict(known, numbers, default=-1, return_dtype=pl.Int64).to_numpy()

    table = load(customers)
    labels = table.unified_labels(column, table.style.spelling(column), warnings)
    group = numbered(table.refuse_blanks(labels, column))
    if (group < 0).any():
        unseen = some(map(repr, labels.filter(group < 0).unique().sort()))
        warnings.append(
            f"`personalize_by` has no policy for {column} {unseen}, so "
            f"{counted(int((group < 0).sum()), 'customer')} there are decided one by one"
        )
    pair = numbered(policies["group"]) << OPTION_BITS | policies["option"].to_numpy()
    order = np.argsort(pair)
    return GroupPolicies(group, pair[order], policies["probability"].to_numpy()[order])
