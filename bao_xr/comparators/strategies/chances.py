"""Model each period's treatment and loss on the history that the fit balances."""

from dataclasses import dataclass, field

import numpy as np

from bao_xr._arrays import Bools, Floats, Ints
from bao_xr.comparators.method import Classifier
from bao_xr.core.strategies.carry import FREE
from bao_xr.core.strategies.cohort import Cohort


@dataclass(frozen=True)
class Chances:
    """Chances at a period's rows. Each model is fitted once, for all the strategies."""

    cohort: Cohort
    classifier: Classifier
    _fitted: dict[tuple[int, str | int], Floats] = field(default_factory=dict)

    def of_treatment(self, period: int, level: Ints) -> Floats:
        """Return the chance of taking a level. With more than two, each has its own model."""
        own, chance = self._treatment(period), np.ones(len(level))
        for code in np.unique(level[level != FREE]).tolist():
            modelled = 1 if self.cohort.n_levels == 2 else code
            fitted = self._fit(period, modelled, ~np.isnan(own), own == modelled, False)
            chance[level == code] = (fitted if code == modelled else 1 - fitted)[level == code]
        return chance

    def of_record(self, period: int) -> Floats:
        """Return the chance that the period's treatment is recorded."""
        recorded = ~np.isnan(self._treatment(period))
        return self._fit(period, "seen", np.ones_like(recorded), recorded, False)

    def of_staying(self, period: int, kind: str, at_risk: Bools, known: Bools) -> Floats:
        """Return the chance of still being seen after a move, given the unit's own treatment."""
        return self._fit(period, kind, at_risk & ~np.isnan(self._treatment(period)), known, True)

    def _treatment(self, period: int) -> Floats:
        return self.cohort.treatment[self.cohort.rows(period), period]

    def _fit(
        self, period: int, name: str | int, among: Bools, happened: Bools, treated: bool
    ) -> Floats:
        if (period, name) not in self._fitted:
            cohort, chance = self.cohort, np.where(among, happened, 1.0)
            if happened[among].any() and not happened[among].all():
                blocks = [cohort.history(period, name == "glimpse").values, cohort.past(period)]
                blocks += [cohort.indicators(self._treatment(period))] * treated
                mass = cohort.mass[cohort.rows(period)[among]]
                chance[among] = self.classifier(np.hstack(blocks)[among], chance[among], mass)[0]
            self._fitted[period, name] = chance
        return self._fitted[period, name]
