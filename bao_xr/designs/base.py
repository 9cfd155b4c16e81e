"""What a weighed study answers, whatever its design."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from bao_xr.designs.arms import Arm
from bao_xr.display.reports import Report
from bao_xr.errors import InputError
from bao_xr.study.record import Record
from bao_xr.study.schema import Study

if TYPE_CHECKING:
    from bao_xr.designs.plots import FitPlots
    from bao_xr.designs.residual.fit import ResidualFit
    from bao_xr.designs.strategies.fit import StrategyFit


@dataclass(frozen=True)
class Fit(ABC):
    """A verified Dataset that holds weights, with the design that made them."""

    record: Record

    @property
    def ds(self) -> xr.Dataset:
        return self.record.ds

    @property
    @abstractmethod
    def study(self) -> Study: ...

    @abstractmethod
    def report(self) -> Report:
        """Describe the units, the settings, and each group's size and balance."""

    @abstractmethod
    def measure(self, extra: list[str] | None) -> dict[str, Any]:
        """Return the variables that ``balance`` adds, given any extra terms for each period."""

    @abstractmethod
    def frame(self) -> pd.DataFrame:
        """Tabulate the weights, with what another tool needs to use them."""

    @abstractmethod
    def arms(self, period: int) -> list[Arm]:
        """Return the groups whose covariates are compared in a period, with their targets."""

    @abstractmethod
    def plots(self) -> "FitPlots":
        """Return the fit's plots. This loads matplotlib."""

    def by_residuals(self, step: str) -> "ResidualFit":
        """Return the fit, for a step that needs weights from ``weigh``."""
        raise InputError(
            f"{step} needs weights from weigh(), and these came from follow(). For their "
            "estimates, call curves()."
        )

    def by_strategy(self, step: str) -> "StrategyFit":
        """Return the fit, for a step that needs weights from ``follow``."""
        raise InputError(
            f"{step} needs weights from follow(), and these came from weigh(). For their "
            'estimates, call msm(). Or first call follow({"never": 0, "always": 1}).'
        )
