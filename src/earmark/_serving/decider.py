"""Decide for new customers from a stored policy, with or without a live state."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from earmark._campaign.rules.stored_records import StoredBounds
from earmark._report.output.lists import ListShape
from earmark._runtime.diagnostics import issue_warnings
from earmark._runtime.errors import InputError
from earmark._runtime.processes import fork_safe
from earmark._serving.batch import deciding
from earmark._serving.choice.reading import open_priced_dataset
from earmark._serving.live.address import StateAddress
from earmark._serving.live.session import DEFAULT_LIVE_SETTINGS, LiveSession, LiveSettings
from earmark._serving.live.usage import usage_rows, usage_table
from earmark._serving.one_customer.request_decoder import RequestDecoder, build_decoder
from earmark._serving.one_customer.stateless import refusal_without_state
from earmark._serving.policy.stored_policy import (
    CustomerTables,
    StoredPolicy,
    read_stored_bounds,
    require_history,
)


@dataclass(frozen=True)
class Decider:
    """A `Decider` decides from a stored policy, and caches what all of its decisions share."""

    stored: StoredPolicy
    rules_table: pl.DataFrame
    shape: ListShape  # the shape of the lists that it returns
    solved_customers: int
    warnings: Sequence[str]  # warnings about the prices or their folder, for every decision

    def prepare(self) -> None:
        """Fill the caches that need Polars, which cannot run in a worker that a web server forks.

        An `InputError` is ignored here. The first decision that needs the cache raises it again.
        """
        with suppress(InputError):
            _ = self.decoder, self.refusal_without_state, self.expects_history

    def decide(self, customers: Any, scores: Any, history: Any) -> list[str] | pl.DataFrame:
        """Choose actions for one customer or for a table, without counting them toward a limit."""
        require_history(self.expects_history, history)
        warnings = list(self.warnings)
        answer: list[str] | pl.DataFrame
        if isinstance(customers, Mapping) and self.decoder.is_one_customer(customers):
            answer = self.decoder.decide(self.stored, customers, scores, history, warnings)
        else:
            answer, table_warnings = self._decide_table(CustomerTables(customers, scores, history))
            warnings += table_warnings
        issue_warnings(warnings)
        return answer

    def open_session(
        self,
        state: str | os.PathLike[str],
        arrivals: int | None,
        settings: LiveSettings = DEFAULT_LIVE_SETTINGS,
    ) -> LiveSession:
        """Open the live state at this address, and make it if it is new."""
        return LiveSession(
            self.stored, self.bounds, StateAddress(state), arrivals, self.solved_customers, settings
        )

    @cached_property
    def decoder(self) -> RequestDecoder:
        return build_decoder(self.stored)

    @cached_property
    def bounds(self) -> list[StoredBounds]:
        return read_stored_bounds(self.stored, self.rules_table)

    @cached_property
    def refusal_without_state(self) -> str | None:
        """Return the message that names a limit which only a live state can keep, if any does."""
        return refusal_without_state(self.stored, self.bounds)

    @cached_property
    def expects_history(self) -> bool:
        return _expects_history(self.stored)

    @fork_safe
    def _decide_table(self, tables: CustomerTables) -> tuple[pl.DataFrame, list[str]]:
        """Return the list, and the warnings about the tables."""
        stored = self.stored
        warnings: list[str] = []
        tables = stored.with_read_options(tables)
        with open_priced_dataset(stored, tables, with_holdout=True, warnings=warnings) as dataset:
            decided = deciding.decide_batch(
                stored, dataset, deciding.list_at_stored_prices, self.shape, warnings
            )
        return decided.assignment, warnings


class LiveDecider:
    """A `LiveDecider` decides for one customer at a time, and records that in a live state."""

    def __init__(
        self,
        decider: Decider,
        state: str | os.PathLike[str],
        arrivals: int | None,
        settings: LiveSettings = DEFAULT_LIVE_SETTINGS,
    ) -> None:
        self._decoder = decider.decoder
        self._expects_history = decider.expects_history
        self._sign = -1.0 if decider.stored.campaign_keys.get("maximize") is None else 1.0
        self.session = decider.open_session(state, arrivals, settings)

    def decide(self, customer: Mapping[str, Any], scores: Any, history: Any) -> list[str]:
        if not self._decoder.is_one_customer(customer):
            raise InputError(
                "`decide` takes one customer, as a dict; send a table through `apply`, with `live`"
            )
        require_history(self._expects_history, history)
        input_warnings: list[str] = []
        arrival = self._decoder.read(customer, scores, history, input_warnings)
        # Warn before recording anything, since a warnings filter may turn a warning into an error.
        issue_warnings(input_warnings)

        decision_warnings: list[str] = []
        [options] = self.session.decide([arrival], decision_warnings)
        issue_warnings(decision_warnings)
        return self._decoder.actions_of(options)

    def usage(self) -> pl.DataFrame:
        """Return what the state has used of each rule so far."""
        with self.session.ledger() as ledger:
            rows = usage_rows(ledger, self._sign)
        return usage_table(rows)


@fork_safe
def _expects_history(stored: StoredPolicy) -> bool:
    """Read the stored policy's property, in a fresh process if this one cannot use Polars."""
    return stored.expects_history
