"""A weighed study: its Dataset, and the design that made it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bao_xr._arrays import Floats
from bao_xr.core.sample import Unsorted
from bao_xr.designs.base import Design
from bao_xr.designs.by_path import ByPath
from bao_xr.designs.pooled import Pooled
from bao_xr.designs.projected import Projected
from bao_xr.designs.weigher import Request
from bao_xr.errors import InputError
from bao_xr.solvers import Route
from bao_xr.study.record import Record
from bao_xr.study.schema import values_of
from bao_xr.study.settings import WeighSettings


def design_for(settings: WeighSettings) -> type[Design]:
    return ByPath if settings.pool is None else Pooled


@dataclass(frozen=True)
class Fit:
    record: Record
    design: Design

    @classmethod
    def restore(cls, record: Record) -> "Fit":
        record.verify("weigh")
        settings = record.get(WeighSettings)
        return cls(record, design_for(settings)(Projected.restore(record), settings, record.ds))

    @property
    def ds(self) -> xr.Dataset:
        return self.record.ds

    @property
    def settings(self) -> WeighSettings:
        return self.record.get(WeighSettings)

    @cached_property
    def weights(self) -> Floats:
        """In the order of the design's sample."""
        return self.design.sample.take(Unsorted(self.ds["weights"].values))

    @property
    def candidates(self) -> list[float]:
        return self.ds["candidate"].values.tolist() if "candidate" in self.ds else []

    def by_group(self, name: str, last: str = "feature") -> np.ndarray:
        return values_of(self.ds, name, ..., self.design.dim, last)

    def relaxation(self) -> str | None:
        """Say how much of the fit was softened or widened, if any was."""
        status = self.ds["status"].values
        relaxed = status != "balanced"
        return f"{self.design.extent(relaxed)} {status[relaxed][0]}" if relaxed.any() else None

    def route(self, constraints: Callable[[Any], Sequence[Any]] | None, purpose: str) -> Route:
        """Return the route by which to solve the fit's programs again."""
        if self.settings.constraints and constraints is None:
            raise InputError(
                "These weights were found under constraints=, which a Dataset cannot store. "
                f"{purpose}"
            )
        return Route(self.settings.solver, self.settings.objective, constraints)

    def request(self, groups: list[str], route: Route) -> Request:
        """Return this fit's request, for some groups. A new one gets the least delta."""
        settings, dim = self.settings, self.design.dim
        if tuning := settings.tuning:
            return Request("tune", settings.infeasible, route, self.candidates, **tuning)
        delta = self.ds["delta"]
        asked = delta.where(self.ds["status"] != "widened").reindex({dim: groups})
        return Request(asked.fillna(delta.min(dim)), settings.infeasible, route, [], 0, 0)

    def refuse_given(self, remedy: str) -> None:
        """Refuse weights that did not come from the program, where the program matters."""
        if self.settings.given:
            raise InputError(f"These weights came from balance(weights=...), not weigh(). {remedy}")
