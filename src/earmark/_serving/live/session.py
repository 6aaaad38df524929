"""Decide through a live state: take its lock, catch up with its log, decide, and record."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from earmark._campaign.rules.registry import KINDS
from earmark._campaign.rules.stored_records import StoredBounds
from earmark._campaign.rules.unit import UnitRule
from earmark._io.labels.spelling import Spelling, stated_spelling
from earmark._runtime.errors import InputError, SolverError
from earmark._serving.live.address import StateAddress
from earmark._serving.live.households import household_records, with_housemates_contacts
from earmark._serving.live.integrity import DamagedStateError, RecordValidator
from earmark._serving.live.ledger import Ledger
from earmark._serving.live.log import DecisionLog, LogEntry, Snapshot
from earmark._serving.live.look_alikes import LookAlikeCheck
from earmark._serving.live.pacing import PacingSettings
from earmark._serving.live.within_limits import decide_within_limits
from earmark._serving.one_customer.arrival import Arrival, Identity
from earmark._serving.policy.stored_policy import StoredPolicy

# The hash of a state's prices covers these keys of the campaign, besides the rules. States store
# that hash, so this list must never change.
_HASHED_KEYS = ("columns", "holdout", "holdout_by", "holdout_where", "seed")


@dataclass(frozen=True)
class LiveSettings:
    """`LiveSettings` tune a live session."""

    # A snapshot is taken after this many entries, so a new process adds up no more than these.
    entries_per_snapshot: int = 5000
    rows_per_query: int = 20_000  # the check of a whole state reads this many rows at a time
    pacing: PacingSettings = field(default_factory=PacingSettings)


DEFAULT_LIVE_SETTINGS = LiveSettings()


class LiveSession:
    """A `LiveSession` is one process's access to a live state. Its threads may share it."""

    def __init__(
        self,
        stored: StoredPolicy,
        bounds: list[StoredBounds],
        address: StateAddress,
        arrivals: int | None,
        solved_customers: int,
        settings: LiveSettings,
    ) -> None:
        _check_arrivals(arrivals)
        if stored.has_priorities:
            raise InputError(
                "live prices are paced for one objective, and this campaign has a list of them; "
                "use `decide` or `apply`, or write the earlier ones as volume rules with a `min`"
            )
        self._prices = stored.prices
        self._option_of = {name: option for option, name in enumerate(stored.prices.options)}
        self._bounds = bounds
        self._solved_customers = solved_customers
        self._settings = settings
        self._log = DecisionLog(address, RecordValidator(stored.prices), settings.rows_per_query)
        self._look_alikes = LookAlikeCheck(self._log, _id_spelling(stored))
        # Close the log afterwards, so that a server's forked workers inherit no connection.
        with self._log.naming_errors(InputError), closing(self._log):
            self.arrivals = self._log.create_or_check(
                _prices_hash(stored, bounds), arrivals and int(arrivals), solved_customers
            )
            self._look_alikes.entries = self._log.verify(self._look_alikes.add)
            self._ledger_from_snapshot()  # this refuses a garbled snapshot now
        # The ledger is None until it is needed, and again after any failure.
        self._ledger: Ledger | None = None

    def decide(self, arrivals: Sequence[Arrival], warnings: list[str]) -> list[list[int]]:
        """Return each arrival's options. All of the decisions are recorded, or none.

        An id that the log already has is not counted again. It gets those of its earlier options
        that are still allowed.
        """
        first_id = arrivals[0].identity.id
        decided = []
        with self._caught_up(first_id) as (ledger, earlier):
            for number, arrival in enumerate(arrivals):
                if number:  # the first id was looked up together with taking the lock
                    earlier = self._log.recorded_actions(arrival.identity.id)
                if earlier is None:
                    decided.append(self._decide_new_arrival(arrival, ledger, warnings))
                else:
                    options = [self._option_of[name] for name in json.loads(earlier)]
                    decided.append(arrival.still_allowed(options, self._prices))
        return decided

    def refuse_look_alikes(self, identities: Sequence[Identity]) -> None:
        """Raise the error that `decide` would raise for these customers, but record nothing."""
        with self._caught_up(None):
            for identity in identities:
                if self._log.recorded_actions(identity.id) is None:
                    self._look_alikes.check(identity)

    @contextmanager
    def ledger(self) -> Iterator[Ledger]:
        """Yield the current ledger, while holding the lock of the state."""
        with self._caught_up(None) as (ledger, _):
            yield ledger

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ledger": None}

    def close(self) -> None:
        self._log.close()

    def _decide_new_arrival(
        self, arrival: Arrival, ledger: Ledger, warnings: list[str]
    ) -> list[int]:
        holdout_records = self._look_alikes.check(arrival.identity)
        arrival = with_housemates_contacts(arrival, self._log)
        decision = decide_within_limits(arrival, ledger, self._prices, self._bounds, warnings)
        ledger.add(decision.uses)
        options = decision.options
        names = [self._prices.options[option] for option in options]
        entry = LogEntry(
            ledger.entries, arrival.identity.id, json.dumps(names), json.dumps(decision.uses)
        )
        given = household_records(arrival, decision.shard, decision.pairs)
        snapshot = None
        if ledger.entries % self._settings.entries_per_snapshot == 0:
            snapshot = Snapshot(ledger.entries, ledger.snapshot())
        self._log.add(entry, given | holdout_records, snapshot)
        self._look_alikes.add(entry)
        return options

    @contextmanager
    def _caught_up(self, id: str | None) -> Iterator[tuple[Ledger, str | None]]:
        """Take the lock, and bring the ledger up to date with the log.

        Yield the ledger, and the JSON of the actions recorded for `id`, or None for a new id.
        """
        with self._log.thread_lock, self._log.naming_errors(SolverError):
            ledger = self._ledger or self._ledger_from_snapshot()
            self._ledger = None  # if the transaction fails, the ledger is ahead of the log
            earlier = None
            with self._log.locked(min(ledger.entries, self._look_alikes.entries), id) as entries:
                for entry in entries:
                    self._look_alikes.add(entry)
                    if id is not None and entry.id == id:
                        earlier = entry.actions
                    if entry.number > ledger.entries:
                        ledger.add(json.loads(entry.uses))
                yield ledger, earlier
            self._ledger = ledger
            self._look_alikes.entries = ledger.entries

    def _ledger_from_snapshot(self) -> Ledger:
        ledger = Ledger(
            self._prices, self._bounds, self.arrivals, self._solved_customers, self._settings.pacing
        )
        entries, content = self._log.snapshot()
        if content is not None:
            try:
                ledger.restore(entries, content)
            except (ValueError, TypeError, LookupError):  # no checksum covered the snapshot
                raise DamagedStateError("its snapshot is altered") from None
        return ledger


def _check_arrivals(arrivals: int | None) -> None:
    is_whole = isinstance(arrivals, Integral) and not isinstance(arrivals, bool)
    if arrivals is not None and not (is_whole and arrivals > 0):
        raise InputError(f"`arrivals` is a whole number above 0, not {arrivals!r}")


def _id_spelling(stored: StoredPolicy) -> Spelling | None:
    if (column := stored.campaign_keys.get("id")) is None:
        return None
    spelling = stated_spelling(column, stored.campaign_keys.get("spelling", {}), identifies=True)
    return replace(spelling, is_stored=True)


def _prices_hash(stored: StoredPolicy, bounds: list[StoredBounds]) -> str:
    """Hash everything that affects decisions. States store this hash, so it must never change."""
    of_rules = [
        [
            rule.name,
            rule.where,
            rule.labels,
            [charge.prices for charge in rule.charges],
            its_bounds.limit.tolist(),
        ]
        for rule, its_bounds in zip(stored.prices.rules, bounds, strict=True)
    ]
    # A stored campaign has a list, perhaps empty, for each kind of rule that its release knew. So a
    # kind that is added later leaves the hash of that campaign as it was.
    unit_kinds = [kind.kind for kind in KINDS if issubclass(kind, UnitRule)]
    keys = [stored.campaign_keys[kind] for kind in unit_kinds if kind in stored.campaign_keys]
    keys += [stored.campaign_keys.get(key) for key in _HASHED_KEYS]
    keys.append(stored.prices.locks_digest)
    text = json.dumps([stored.prices.options, of_rules, keys], default=str, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
