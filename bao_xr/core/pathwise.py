"""One balancing program for each treatment path."""

from dataclasses import dataclass, field

import numpy as np

from bao_xr._arrays import Floats, squares
from bao_xr.core.sample import Sample, reciprocal
from bao_xr.solvers import Program


def mean_and_sd(values: Floats, mass: Floats, n_units: float) -> tuple[Floats, Floats]:
    """Return weighted column means and SDs (n - 1). An SD that is only rounding becomes zero."""
    total = mass.sum()
    mean = mass @ values / total
    square = squares(values, mass) / total
    variance = square - mean**2
    variance[variance <= 1e-11 * square + 1e-20] = 0.0
    return mean, np.sqrt(variance * n_units / max(n_units - 1, 1))


@dataclass
class PathPrograms:
    """Builds the paths' programs, working out each history's target once."""

    sample: Sample
    residuals: Floats
    scale: str = "target"
    _moments: dict[tuple[int, int], tuple[Floats, Floats]] = field(default_factory=dict)

    def target(self, path: int) -> tuple[Floats, Floats]:
        """Return the residuals' means and SDs in the path's own history, period by period."""
        sample = self.sample
        parts = []
        for period in range(sample.n_periods):
            key = period, sample.history(path, period)
            if key not in self._moments:
                rows = sample.rows(*key)
                self._moments[key] = mean_and_sd(
                    self.residuals[rows, sample.columns(period)],
                    sample.mass[rows],
                    sample.count[rows].sum(),
                )
            parts.append(self._moments[key])
        means, sds = zip(*parts, strict=True)
        return np.concatenate(means), np.concatenate(sds)

    def standardizer(self, path: int) -> tuple[Floats, Floats]:
        """Return the path's target, and the SDs that its tolerances are measured in."""
        mean, sd = self.target(path)
        if self.scale == "path":
            rows = self.sample.path_rows(path)
            mass, count = self.sample.mass[rows], self.sample.count[rows]
            own = mean_and_sd(self.residuals[rows], mass, count.sum())[1]
            sd = np.where(own > 1e-6 * sd, own, sd) * (sd > 0)
        return mean, sd

    def rows(self, path: int) -> slice:
        return self.sample.path_rows(path)

    def program(self, path: int, delta: Floats | float) -> Program:
        """Return the path's program. A residual that does not vary becomes a column of zeros."""
        rows = self.rows(path)
        mean, sd = self.standardizer(path)
        mass = self.sample.mass[rows]
        basis = np.empty((len(mass), len(mean) + 1), order="F")
        basis[:, 0] = 1.0
        np.subtract(self.residuals[rows], mean, out=basis[:, 1:])
        basis *= np.append(1.0, reciprocal(sd))
        tolerance = np.zeros(len(mean) + 1)
        tolerance[1:] = delta
        return Program(basis, mass / mass.sum(), tolerance, 1, self.sample.count[rows].sum())
