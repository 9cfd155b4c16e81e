"""Which column plays which role."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from bao_xr.errors import InputError, as_list, listing, suggestion
from bao_xr.study.text import clean

Names = Hashable | Sequence[Hashable]
Covariates = Names | Mapping[str, Sequence[Hashable | None]]


@dataclass(frozen=True)
class Roles:
    """The arguments of ``panel``, with each role's columns as a list.

    ``by_period`` holds wide covariates: a column, or None, for each period.
    """

    ARGUMENTS: ClassVar = (
        *("treatment", "outcome", "covariates", "lagged", "baseline", "unit", "time", "censored"),
        *("sample_weight", "cluster", "categorical"),
    )

    treatment: list[Hashable]
    outcome: list[Hashable]
    covariates: list[Hashable]
    by_period: dict[str, list[Hashable | None]]
    lagged: list[Hashable]
    baseline: list[Hashable]
    unit: list[Hashable]
    time: list[Hashable]
    censored: list[Hashable]
    sample_weight: list[Hashable]
    cluster: list[Hashable]
    categorical: list[Hashable] = field(default_factory=list)

    @classmethod
    def of(cls, covariates: Any = (), **roles: Any) -> "Roles":
        wide = isinstance(covariates, Mapping)
        return cls(
            covariates=[] if wide else as_list(covariates),
            by_period={k: as_list(v) for k, v in covariates.items()} if wide else {},
            **{role: as_list(names) for role, names in roles.items()},
        )

    @property
    def n_covariates(self) -> int:
        return sum(map(len, (self.covariates, self.by_period, self.lagged, self.baseline)))

    def uses(self) -> list[tuple[str, Any]]:
        """List every (role, column)."""
        wide = [name for names in self.by_period.values() for name in names if name is not None]
        roles = {**vars(self), "covariates": self.covariates + wide, "by_period": []}
        del roles["categorical"]
        return [(role, name) for role, names in roles.items() for name in names]

    def problems(self) -> list[str]:
        """Check the roles against each other."""
        problems = [
            f"{role}= takes one column, not {listing(map(repr, getattr(self, role)))}."
            for role in ("time", "sample_weight", "cluster")
            if len(getattr(self, role)) > 1
        ]
        problems += [
            f"{role}= takes column names, not values such as a {type(name).__name__}."
            for role, name in self.uses()
            if not isinstance(name, Hashable)
        ]
        if problems:
            return problems
        if not self.treatment:
            problems.append("treatment= names no column.")
        named = [*self.covariates, *self.by_period, *self.lagged, *self.baseline]
        if not named:
            problems.append("There is nothing to balance. Name covariates=, lagged= or baseline=.")
        problems += [
            f"categorical= names {name!r}, which is not a covariate. {suggestion(name, named)}"
            for name in self.categorical
            if name not in named
        ]
        roles_of: dict[Hashable, list[str]] = {}
        for role, name in self.uses():
            if role not in ("cluster", "sample_weight"):
                roles_of.setdefault(name, []).append(role)
        for name, roles in roles_of.items():
            # In a long table, earlier values of the outcome or treatment are fair covariates.
            earlier = bool(self.time) and len(roles) == 2 and set(roles) in _EARLIER_VALUES
            if len(roles) > 1 and not earlier:
                problems.append(two_roles(name, roles))
        return problems


_EARLIER_VALUES = (
    {"outcome", "lagged"},
    {"outcome", "baseline"},
    {"outcome", "covariates"},
    {"treatment", "lagged"},
)


def two_roles(name: Hashable, roles: Sequence[str]) -> str:
    return f"{name!r} is named in {' and in '.join(f'{r}=' for r in roles)}. Give it one role."


def locate(name: Hashable, role: str, columns: Sequence[Hashable]) -> int:
    """Return the place of the one column with this name, apart from padding or case."""
    for same in (lambda c: c, clean, lambda c: clean(c).casefold()):
        places = [i for i, column in enumerate(columns) if same(column) == same(name)]
        if len(places) > 1:
            raise InputError(
                f"{len(places)} columns are named {name!r}. Rename or drop the others."
            )
        if places:
            return places[0]
    raise InputError(
        f"{role}= names {name!r}, which is not in the data. {suggestion(name, columns)}"
    )
