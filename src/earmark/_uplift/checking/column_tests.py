"""Test one column of an experiment's table for what it says about the randomization."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from earmark._io.tables.table import Table
from earmark._runtime.arrays import Floats, Ints
from earmark._runtime.errors import InputError
from earmark._uplift.checking import post_treatment
from earmark._uplift.checking.balance import confounding_bias, design_effect, measure_imbalance
from earmark._uplift.checking.settings import CheckSettings
from earmark._uplift.reading.column_types import (
    convert_numeric_text,
    dates_in_seconds,
    value_codes,
)
from earmark._uplift.reading.experiment import CONTROL, Experiment
from earmark._uplift.reading.roles import Roles


class RowSample:
    """A random sample of the experiment's rows, on which its columns are tested."""

    def __init__(
        self, table: Table, experiment: Experiment, roles: Roles, settings: CheckSettings
    ) -> None:
        shuffled = np.random.default_rng(0).permutation(len(table))
        self._rows = np.sort(shuffled[: settings.sample_rows])
        self._table = table
        self.experiment = experiment.take(self._rows)
        self.roles = roles
        self.settings = settings

    def columns(self, names: Sequence[str]) -> Iterator["SampledColumn"]:
        """Yield those of the named columns that can be tested, one at a time to save memory."""
        treatment = self._table.column(self.roles.treatment).name
        before_the_arm = self._table.header[: list(self._table.header).index(treatment)]
        for name in names:
            sampled = self._table.only([name]).take(self._rows)
            if (numbers := _as_covariates(sampled, name, self.settings)) is not None:
                yield SampledColumn(sampled.column(name), numbers, name in before_the_arm, self)


class SampledColumn:
    """One column of the sample, with the tests of what it says about the randomization."""

    def __init__(
        self, values: pl.Series, numbers: Floats, precedes_the_arm: bool, sample: RowSample
    ) -> None:
        self.name = values.name
        self.numbers = numbers
        self._values = values
        self._precedes_the_arm = precedes_the_arm
        self._experiment = sample.experiment
        self._outcome_name = sample.roles.outcome
        self._settings = sample.settings

    @cached_property
    def r_squared(self) -> float | None:
        """Return the share of the arm's variance that the column explains, if it is significant."""
        imbalance = measure_imbalance(self.numbers, self._experiment, self._settings)
        return imbalance.r_squared if imbalance.is_significant else None

    @property
    def is_post_treatment(self) -> bool:
        return post_treatment.looks_post_treatment(
            self._values,
            self._experiment,
            self._outcome_name,
            self._precedes_the_arm,
            self._settings,
        )

    @property
    def is_copy_of_the_arm(self) -> bool:
        """Say whether the column only restates the arm, as a flag for "treated" does."""
        if (self.r_squared or 0.0) > self._settings.copy_r_squared or self._is_only_for_the_treated:
            return True
        return _is_constant_within(self._values, self._experiment.arm)

    @property
    def _follows_from_the_design(self) -> bool:
        """Say whether the stratum and the arm determine the column, as they do a propensity."""
        experiment = self._experiment
        stratum = experiment.block
        if experiment.stated_propensity is not None:
            _, stratum = np.unique(experiment.stated_propensity, return_inverse=True)
        return _is_constant_within(self._values, stratum * len(experiment.arms) + experiment.arm)

    @property
    def _is_only_for_the_treated(self) -> bool:
        """Say whether just the control rows share one value, as with a voucher's blank code."""
        value = value_codes(self._values)
        is_control = self._experiment.arm == CONTROL
        return np.array_equal(value == value[is_control.argmax()], is_control)

    @property
    def may_be_confounder(self) -> bool:
        """Say whether an imbalanced column looks as if it was known before the treatment."""
        if self.is_copy_of_the_arm or self._follows_from_the_design or self.is_post_treatment:
            return False
        if (self.r_squared or 0.0) > self._settings.outcome_r_squared:
            return True
        if self._is_measurement:
            # Tables tend to list what was known first, then the arm, and then the outcomes.
            return self._precedes_the_arm or self._bias > self._settings.grave_bias
        return not post_treatment.is_constant_in_control(self._values, self._experiment)

    @property
    def _is_measurement(self) -> bool:
        numbers = self._values.cast(pl.String).cast(pl.Float64, strict=False)
        return self._values.dtype != pl.Date and numbers.n_unique() > self._settings.most_strata

    @property
    def biases_the_result(self) -> bool:
        if (self.r_squared or 0.0) > self._settings.adjustable_r_squared:
            return True
        return self._bias > self._settings.harmless_bias

    @cached_property
    def _bias(self) -> float:
        return confounding_bias(self.numbers, self._experiment, self._settings)

    @property
    def names_clusters(self) -> bool:
        """Say whether the column names many groups that each got a single arm."""
        column = self._values
        arm = self._experiment.arm
        if column.dtype.is_float() or column.has_nulls():
            return False
        labels = column.to_physical().n_unique()
        fewest = max(self._settings.fewest_clusters, 2 * len(self._experiment.arms))
        chance_of_same_arm = np.sum((np.bincount(arm) / len(arm)) ** 2)
        log_p_value = (len(column) - labels) * np.log(chance_of_same_arm)
        if labels <= fewest or log_p_value >= np.log(self._settings.significance_level):
            return False
        return _is_constant_within(pl.Series(arm), column) and not self._is_only_for_the_treated

    @property
    def inflates_the_variance(self) -> bool:
        effect = design_effect(value_codes(self._values), self._experiment, self._settings)
        return effect > self._settings.harmless_design_effect


def _as_covariates(table: Table, name: str, settings: CheckSettings) -> Floats | None:
    """Return a column as a matrix of rows x covariates, or None if it cannot be tested."""
    try:
        column = convert_numeric_text(table, numbers=[name], keep=[]).column(name)
        if (dates := dates_in_seconds(column)) is not None:
            return _numeric_covariates(dates, settings)
        if column.dtype.is_numeric():
            return _numeric_covariates(column, settings)
        labels = table.labels(name).fill_null("").alias("label")
    except InputError:
        return None
    counts = labels.value_counts().sort("count", "label", descending=True)
    common = counts["label"].head(settings.tested_labels)
    return np.column_stack([(labels == label).to_numpy() for label in common])


def _numeric_covariates(column: pl.Series, settings: CheckSettings) -> Floats | None:
    """Return the winsorized values, with indicators of blanks and, if they are few, of values."""
    values = column.cast(pl.Float64).fill_nan(None)
    low = values.quantile(settings.winsorized_share) or -np.inf
    high = values.quantile(1 - settings.winsorized_share) or np.inf
    columns = [values.clip(low, high).fill_null(strategy="mean").fill_null(0).to_numpy()]
    if 2 < values.n_unique() <= settings.tested_labels:  # A few numbers may be codes for labels.
        columns += [columns[0] == value for value in values.drop_nulls().unique().sort()]
    if values.has_nulls():
        columns.append(values.is_null().to_numpy())
    return np.column_stack(columns) if np.isfinite(columns[0]).all() else None


def _is_constant_within(column: pl.Series, group: pl.Series | Ints) -> bool:
    both = pl.DataFrame({"value": column.to_physical(), "group": group})
    return both.n_unique() == both["group"].n_unique()
