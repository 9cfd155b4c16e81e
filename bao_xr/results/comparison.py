"""The immutable result of ``compare``."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from bao_xr.results.reports import comparison_report


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One marginal structural model under several methods. :func:`compare` makes it."""

    _table: pd.DataFrame
    _weights: pd.DataFrame
    _model: str
    _link: str
    _level: float

    def tidy(self) -> pd.DataFrame:
        """Return a row for each method, outcome and term.

        After ``method`` and the columns of :meth:`MSMResult.tidy` come ``se_kind``, the kind of
        standard error; for weighting methods ``ess``, ``weight_cv``, ``mean_asmd`` and
        ``worst_asmd``; and ``status``, which is ``"ok"`` or says what went wrong.
        """
        return self._table.copy()

    @property
    def weights(self) -> pd.DataFrame:
        """A row a unit, and a column for each weighting method. :func:`balance` takes a column."""
        return self._weights.copy()

    def plot(self, *, outcome: str | None = None, ax: Any = None) -> Any:
        """Draw a forest plot with a panel for each effect, and return the matplotlib axes."""
        from bao_xr.display.comparison import plot_estimates

        return plot_estimates(self.tidy(), self._link, self._level, outcome, ax)

    def plot_balance(self, *, ax: Any = None) -> Any:
        """Draw each weighting method's imbalance against its weights' variability."""
        from bao_xr.display.comparison import plot_balance

        return plot_balance(self.tidy(), ax)

    def __repr__(self) -> str:
        return comparison_report(self.tidy(), self._model, self._link, self._level).text()

    def _repr_html_(self) -> str:
        return comparison_report(self.tidy(), self._model, self._link, self._level).html()
