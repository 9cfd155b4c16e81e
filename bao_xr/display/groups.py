"""A fit's groups, as tables and plots name them. This needs no matplotlib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bao_xr._arrays import Floats, Ints
from bao_xr.errors import as_list, raise_all, suggestion


@dataclass(frozen=True)
class Groups:
    """Paths, terms or programs, with a ``label`` to print for each, and other names to pick by."""

    dim: str
    names: list[str]
    labels: list[str]
    n_units: Ints
    ess: Floats
    status: list[str]
    aliases: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, dim: str, values: Mapping[Any, Any]) -> "Groups":
        names, status = (list(map(str, np.asarray(values[name]))) for name in (dim, "status"))
        return cls(
            dim, names, names, np.asarray(values["n_units"]), np.asarray(values["ess"]), status
        )

    def pick(self, wanted: str | Sequence[str] | None, most: int | None = None) -> Ints:
        """Return the places of the groups asked for; by default, of the largest."""
        if wanted is None:
            return np.sort(np.argsort(-self.n_units, kind="stable")[:most])
        names = [self.aliases.get(str(name), name) for name in as_list(wanted)]
        raise_all(
            [
                f"The fit has no {self.dim} {name!r}. {suggestion(name, self.names)}"
                for name in names or [None]
                if name not in self.names
            ]
        )
        return np.array([self.names.index(name) for name in names])

    def label(self, place: int) -> str:
        return plain(self.labels[place])

    def scope(self, places: Ints) -> str:
        """Say which groups are shown."""
        if len(places) == 1:
            return f"{self.dim} {self.label(places[0])}"
        every = len(places) == len(self.names)
        return f"{'all' if every else f'{len(places)} of'} {len(self.names)} {self.dim}s"


def plain(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return str(text).replace("$", r"\$")
