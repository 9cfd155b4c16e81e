"""What an estimator hands to the result."""

from dataclasses import dataclass, replace

import numpy as np

from bao_xr._arrays import Bools, Floats
from bao_xr.core.inference.bootstrap import Replicates


@dataclass(frozen=True)
class Estimates:
    """A model's coefficients, followed by the path means if there are any, for each outcome.

    Attributes
    ----------
    values
        Outcomes by estimates.
    covariance
        Of ``values`` flattened.
    shift
        How far correcting the leftover imbalance would move each value; zero if augmented.
    borrowed
        The paths too thin for their own outcome regression.
    lifted
        The paths whose bootstrap or sandwich variance was raised to the analytic one.
    thin
        The estimates that rest on few clusters or, in a pooled fit, on few units.
    discounted
        Whether a robust fit gave any path less than full weight.
    """

    values: Floats
    covariance: Floats
    shift: Floats
    adjusted_r2: Floats
    borrowed: Bools
    lifted: Bools
    thin: Bools
    discounted: bool = False
    replicates: Replicates | None = None

    @property
    def errors(self) -> Floats:
        """Outcomes by estimates."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.values.shape)

    def first(self, count: int) -> "Estimates":
        """Keep each outcome's first estimates."""
        kept = np.arange(self.values.size).reshape(self.values.shape)[:, :count].ravel()
        replicates = self.replicates
        return replace(
            self,
            values=self.values[:, :count],
            covariance=self.covariance[np.ix_(kept, kept)],
            shift=self.shift[:, :count],
            thin=self.thin[:count],
            replicates=replicates and replace(replicates, draws=replicates.draws[:, :, :count]),
        )
