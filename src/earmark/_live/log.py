"""The live state: every decision in order, in three tables that docs/live.md describes.

An entry is only ever added, under a lock. So each process can keep its own sum of them, and bring
that up to date as it takes the lock.
"""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from earmark._base.errors import EarmarkError, InputError, SolverError
from earmark._live.databases import Address, Connection, Statement
from earmark._tables.secrets import without_secrets

FORMAT_VERSION = 1

_TABLES = (
    "earmark_live (format_version INTEGER NOT NULL, prices TEXT NOT NULL, arrivals BIGINT NOT NULL,"
    " snapshot_of BIGINT NOT NULL, snapshot TEXT)",
    "earmark_decisions (number BIGINT PRIMARY KEY, id TEXT UNIQUE, actions TEXT NOT NULL,"
    " uses TEXT NOT NULL)",
    "earmark_households (household TEXT NOT NULL, number BIGINT NOT NULL, given TEXT NOT NULL,"
    " PRIMARY KEY (household, number))",
)
_NEW_OR_OF_ID = (
    "SELECT * FROM earmark_decisions WHERE number > ? UNION ALL "
    "SELECT * FROM earmark_decisions WHERE id = ? AND number <= ?"
)


class Entry(NamedTuple):
    number: int  # from 1, with no gaps
    id: str | None
    actions: str  # as JSON, like the next
    uses: str


class Snapshot(NamedTuple):
    entries: int
    content: str | None


class Log:
    """Threads take turns on one connection. A forked process opens its own."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self.turn = threading.RLock()
        self._connection: Connection | None = None
        self._unwritten: list[Statement] = []
        _OPEN.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Log, (self._address,)

    def claim(self, prices: str, arrivals: int | None, usual_arrivals: int) -> int:
        """Make the state, or check that it is for these prices. Give the arrivals it expects."""
        with self._transaction(Statement("SELECT 1"), failure=InputError):
            for table in _TABLES:
                self._run(f"CREATE TABLE IF NOT EXISTS {table}")
            if not (made := self._run("SELECT format_version FROM earmark_live")):
                self._run(
                    "INSERT INTO earmark_live VALUES (?, ?, ?, 0, NULL)",
                    FORMAT_VERSION,
                    prices,
                    arrivals or usual_arrivals,
                )
            elif made[0][0] > FORMAT_VERSION:
                raise InputError(
                    f"{self._address.name} was made by a later Earmark; upgrade to use it"
                )
            [(its_prices, its_arrivals)] = self._run("SELECT prices, arrivals FROM earmark_live")
            if its_prices != prices:
                raise InputError(
                    f"{self._address.name} is the state of other prices; give the folder that it "
                    "was made for, or a new state for these"
                )
            if arrivals not in (None, its_arrivals):
                raise InputError(
                    f"{self._address.name} expects {its_arrivals:,} arrivals, not {arrivals:,}; "
                    "leave out `arrivals`, or give a new state"
                )
            return int(its_arrivals)

    def snapshot(self) -> Snapshot:
        with self._transaction(Statement("SELECT snapshot_of, snapshot FROM earmark_live")) as rows:
            return Snapshot(*rows[0])

    @contextmanager
    def locked(self, known: int, id: str | None) -> Iterator[list[Entry]]:
        """With the entries after the `known` ones, in order, and any that has this id."""
        with self._transaction(Statement(_NEW_OR_OF_ID, (known, id, known))) as rows:
            yield sorted(Entry(*row) for row in rows)

    def actions_of(self, id: str | None) -> str | None:
        rows = self._run("SELECT actions FROM earmark_decisions WHERE id = ?", id)
        return rows[0][0] if rows else None

    def of_household(self, household: str) -> list[str]:
        rows = self._run("SELECT given FROM earmark_households WHERE household = ?", household)
        return [given for (given,) in rows]

    def add(self, entry: Entry, given_by_household: dict[str, str]) -> None:
        self._unwritten.append(
            Statement("INSERT INTO earmark_decisions VALUES (?, ?, ?, ?)", entry)
        )
        self._unwritten += [
            Statement(
                "INSERT INTO earmark_households VALUES (?, ?, ?)", (household, entry.number, given)
            )
            for household, given in given_by_household.items()
        ]

    def keep(self, snapshot: Snapshot) -> None:
        self._unwritten.append(
            Statement("UPDATE earmark_live SET snapshot_of = ?, snapshot = ?", snapshot)
        )

    def close(self) -> None:
        with self.turn:
            self._unwritten = []
            if self._connection is not None:
                with suppress(Exception):  # it may be broken, which is why it is closed
                    self._connection.close()
                self._connection = None

    def _run(self, sql: str, *values: object) -> list[Any]:
        assert self._connection is not None
        while self._unwritten:
            self._connection.run(self._unwritten.pop(0))
        return self._connection.run(Statement(sql, values))

    @contextmanager
    def _transaction(
        self, query: Statement, failure: type[EarmarkError] = SolverError
    ) -> Iterator[list[Any]]:
        """A driver's error is dropped for a plain one, as it may quote the address."""
        with self.turn:
            try:
                self._connection = self._connection or self._address.connect()
                yield self._connection.begin(query)
                self._connection.commit(self._unwritten)
                self._unwritten = []
            except BaseException as error:
                self.close()
                if not self._address.is_its_fault(error):
                    raise
                reason = without_secrets(str(error).partition("\n")[0], self._address.secrets)
                raise failure(
                    f"the live state {self._address.name} cannot be used: {reason}"
                ) from None


# A connection must not cross a fork: SQLite would lose its locks, and PostgreSQL its replies.
_OPEN: weakref.WeakSet[Log] = weakref.WeakSet()
_held_for_fork: list[Log] = []


def _before_fork() -> None:
    for log in list(_OPEN):
        log.turn.acquire()
        log.close()
        _held_for_fork.append(log)


def _after_fork() -> None:
    while _held_for_fork:
        _held_for_fork.pop().turn.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
