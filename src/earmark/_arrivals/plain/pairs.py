"""One customer's scores as a shard."""

from typing import Any

import numpy as np

from earmark._arrivals.arrival import THEIR_CELLS
from earmark._arrivals.plain.values import Fields, NeedsTables, needed_label, number_of, numbers_of
from earmark._base.arrays import Floats, Hashes, Ints
from earmark._campaign.dataset import sign_of
from earmark._campaign.inputs import ANY
from earmark._campaign.model import Campaign
from earmark._data.quantities import Quantities, Source
from earmark._problem.shard import COUNT, Shard

# What every shard of one customer shares. Kernels are compiled for these types.
_FIRST_ROW = np.zeros(1, np.int64)
_ONE_TABLE_OF_COUNTS = np.array([COUNT])


class PairsReader:
    """Built once all rules have asked `quantities` for their sums."""

    def __init__(self, campaign: Campaign, quantities: Quantities) -> None:
        actions = quantities.actions
        self._columns = quantities.columns
        self._objective = quantities.objective
        self._earlier_objectives = quantities.earlier_objectives
        self._amount_rows = quantities.amount_rows
        self._sign = sign_of(campaign)
        self._action_column = actions.column
        self._option_of = actions.index
        self._actions = len(actions.names)
        self._bundles = {
            actions.index[name]: [actions.index[part] for part in parts]
            for name, parts in actions.bundles.items()
        }
        self._least = campaign.min_actions
        self._most = campaign.max_actions

    def shard(self, customer: Fields, scores: Fields | None, key: Hashes) -> Shard:
        scored = self._scored(scores)
        numbers = _Numbers(self._columns, customer, scores, scored, len(self._option_of))
        profit = 0.0 + self._sign * numbers.by_option(self._objective)
        for earlier in self._earlier_objectives:
            profit[np.isnan(numbers.by_option(earlier))] = np.nan
        if scored is not None:
            profit[: self._actions] += numbers.of_rows(0.0)[: self._actions]
        for bundle, parts in self._bundles.items():
            if np.isnan(profit[parts]).any():
                profit[bundle] = np.nan
        option = np.isfinite(profit).nonzero()[0]
        amounts = np.empty((len(self._amount_rows), len(option)))
        for row, source in enumerate(self._amount_rows):
            amounts[row] = numbers.by_option(source)[option]
        least, most = self._limits(customer)
        return Shard(
            start=np.array([0, len(option)]),
            option=option.astype(np.int16),
            profit=profit[option],
            amounts=amounts,
            least=np.array([least], np.int16),
            most=np.array([most], np.int16),
            key=key,
            row=_FIRST_ROW,
            cells=THEIR_CELLS,
            finest_cell=THEIR_CELLS[0],
            bins=np.zeros((1, len(option)), np.uint32),
            amount_row=_ONE_TABLE_OF_COUNTS,
            widest=max(len(option), 1),
        )

    def without_rows(self, customer: Fields) -> dict[str, list[Any]]:
        """Long scores for one who is eligible for nothing."""
        long = [name for name in self._columns if name not in customer]
        return {name: [] for name in [self._action_column, *long]}

    def _scored(self, scores: Fields | None) -> Ints | None:
        """By row of long scores, its option."""
        if scores is None:
            return None
        options = [
            self._option_of.get(needed_label(name), -1) for name in scores[self._action_column]
        ]
        if -1 in options or len(set(options)) < len(options):
            raise NeedsTables
        return np.array(options, int)

    def _limits(self, customer: Fields) -> tuple[int, int]:
        options = len(self._option_of)
        given = [self._least, options if self._most == ANY and ANY not in customer else self._most]
        least, most = (
            number_of(customer[each]) if isinstance(each, str) else each for each in given
        )
        if not 0 <= least <= most or least % 1 or most % 1 or (self._bundles and least > 1):
            raise NeedsTables
        return int(min(least, options + 1)), int(min(most, 1 if self._bundles else options))


class _Numbers:
    def __init__(
        self,
        columns: list[str],
        customer: Fields,
        scores: Fields | None,
        scored: Ints | None,
        options: int,
    ) -> None:
        self._scored = scored
        self._options = options
        self._long = {  # by column and option
            number: self.of_rows(numbers_of(scores[name]))
            for number, name in enumerate(columns)
            if scores is not None and name in scores
        }
        wide = (None if k in self._long else customer[name] for k, name in enumerate(columns))
        self._wide = numbers_of([*wide, 0.0, 0.0])  # a source has two negative columns, for none

    def of_rows(self, values: Floats | float) -> Floats:
        """From the rows of long scores to the options; NaN for one that has none."""
        by_option = np.full(self._options, np.nan)
        by_option[self._scored] = values
        return by_option

    def by_option(self, source: Source) -> Floats:
        values = self._wide[source.column] + source.constant
        for number, by_option in self._long.items():
            values = np.where(source.column == number, by_option[source.origin], values)
        return values
