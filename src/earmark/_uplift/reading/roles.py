"""Record which column of an experiment's table plays which role."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from earmark._io.column_names import find_columns
from earmark._io.labels.spelling import Spelling, Strictness, stated_spelling
from earmark._io.tables.table import Table
from earmark._runtime.errors import InputError


@dataclass(frozen=True)
class Roles:
    """The names of the columns that describe an experiment, as the user gave them.

    Each field has the meaning of the argument of `estimate` with the same name.
    """

    treatment: str
    outcome: str
    cluster: str | None = None
    id: str | None = None
    propensity: str | None = None
    strata: Sequence[str] = ()
    paid: str | None = None
    later: Sequence[str] = ()
    spelling: Mapping[str, Strictness] = field(default_factory=dict)

    @classmethod
    def as_given(
        cls,
        treatment: str,
        outcome: str,
        cluster: str | None,
        id: str | None,
        propensity: str | None,
        strata: str | Sequence[str] | None,
        paid: str | None,
        later: str | Sequence[str] | None,
        spelling: Mapping[str, Strictness] | None,
    ) -> "Roles":
        """Take the arguments of `estimate` or `evaluate`, where one name may stand for a list."""
        strata = as_list(strata)
        later = as_list(later)
        return cls(treatment, outcome, cluster, id, propensity, strata, paid, later, spelling or {})

    def __post_init__(self) -> None:
        optional = {
            "cluster": self.cluster,
            "id": self.id,
            "propensity": self.propensity,
            "paid": self.paid,
        }
        given = {"treatment": self.treatment, "outcome": self.outcome}
        given |= {role: name for role, name in optional.items() if name is not None}
        for role, name in given.items():
            if not isinstance(name, str):
                raise InputError(f"`{role}` is the name of one column, as text, not {name!r}")
        if self.propensity and self.strata:
            raise InputError("give `propensity` or `strata`, not both")

    def spelling_of(self, column: str) -> Spelling:
        identifies = column not in (self.treatment, *self.strata)
        return stated_spelling(column, self.spelling, identifies)

    @property
    def columns(self) -> list[str]:
        """Return the names of all columns that have a role."""
        named = [self.treatment, self.outcome, self.cluster, self.id, self.propensity, self.paid]
        return [*filter(None, named), *self.strata, *self.later]

    @property
    def label_columns(self) -> list[str]:
        """Return the names of the columns that stay text, even if they look like numbers."""
        return [name for name in (self.treatment, self.cluster, self.id) if name]

    def check_features(self, table: Table, features: list[str]) -> None:
        """Refuse a feature whose role shows that it was not known before the treatment."""
        used = find_columns(features, table.header, table.name)
        for role, column in (("treatment", self.treatment), ("outcome", self.outcome)):
            if table.column(column).name in used:
                raise InputError(f"{column!r} is the {role}, so it cannot be a feature")
        for column in [*as_list(self.paid), *self.later]:
            if table.column(column).name in used:
                raise InputError(f"{column!r} is known only afterwards, so it cannot be a feature")


def as_list(names: object) -> list[str]:
    """Return the distinct names in an argument that takes one name, several names, or None."""
    if names is None:
        return []
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return list(dict.fromkeys(map(str, names)))
