"""The flexible learner's columns, in blocks that each have one penalty."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bao_xr._arrays import Floats, gram
from bao_xr.core.recursion.stages import Stage
from bao_xr.core.regression import factor, predict
from bao_xr.core.sample import reciprocal
from bao_xr.core.structural import pseudo_inverse

#: Where a covariate may have a kink, as quantiles.
KNOTS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
#: Limits on the earlier treatments' columns that interact, and on covariates with all products.
_MOST_PAST, _MOST_PAIRED = 4, 8
_LINEAR, _TREATMENT, _SQUARES, _PRODUCTS = range(4)


@dataclass(frozen=True)
class Basis:
    """Which of a stage's covariates have which columns. Each is a place in its history.

    Attributes
    ----------
    modifying
        Those that are multiplied by the treatments.
    knots
        For each that may bend, where. It also has a square.
    pairs
        Those that are multiplied together.
    past
        Places among the earlier treatments' columns, of those that interact.
    """

    modifying: list[int]
    knots: dict[int, Floats]
    pairs: list[tuple[int, int]]
    past: list[int]

    @classmethod
    def choose(
        cls, stage: Stage, values: list[Floats], quantiles: Sequence[float], most: int
    ) -> "Basis":
        """Bound the basis: at most ``most`` covariates bend, and fewer have all their products."""
        x = stage.history
        levels = [len(np.unique(column)) for column in x.T]
        ranked = [j for j in range(x.shape[1]) if levels[j] > 1]
        pairs = list(combinations(ranked, 2))
        if len(ranked) > _MOST_PAIRED + 2:
            ranked, pairs = _screen(stage, values, ranked)
        knots = {}
        for j in sorted(j for j in ranked[:most] if levels[j] > 2):
            at = np.unique(np.quantile(x[:, j], quantiles, method="nearest"))
            knots[j] = at[(at > x[:, j].min()) & (at < x[:, j].max())]
        past = np.flatnonzero(np.ptp(stage.past, axis=0) > 0)[-_MOST_PAST:].tolist()
        return cls(sorted(ranked[:most]), knots, pairs, past)

    def expand(self, stage: Stage) -> tuple[Iterator[Floats], int, Floats]:
        """Return the columns as ``BasisRegression`` takes them."""
        x, past = stage.history, stage.past[:, self.past]
        past = past - past.mean(axis=0)
        factors = np.column_stack([np.ones(len(x)), x[:, self.modifying], past])

        def blocks() -> Iterator[Floats]:
            yield from (x, stage.past)
            for k, earlier in enumerate(past.T):
                yield factors[:, 1 : 1 + len(self.modifying) + k] * earlier[:, None]
            for j, at in self.knots.items():
                yield x[:, [j]] ** 2
                yield np.abs(x[:, j] - at[:, None]).T
            for a, b in self.pairs:
                yield x[:, [a]] * x[:, [b]]

        n_moving = stage.treatment.shape[1] * factors.shape[1]
        return blocks(), len(self.layout(stage)) - 1 - n_moving, factors

    def layout(self, stage: Stage) -> list[tuple[int, tuple[int, ...]]]:
        """Return each column's block, and the covariates that it bends or multiplies."""
        none: tuple[int, ...] = ()
        columns = [(_LINEAR, none)] * (1 + stage.history.shape[1] + stage.past.shape[1])
        for k in range(len(self.past)):
            columns += [(_TREATMENT, none)] * (len(self.modifying) + k)
        for own, (j, at) in enumerate(self.knots.items(), start=_PRODUCTS + 1):
            columns += [(_SQUARES, (j,)), *[(own, (j,))] * len(at)]
        columns += [(_PRODUCTS, pair) for pair in self.pairs]
        moving = [(_LINEAR, none)] + [(_TREATMENT, none)] * (len(self.modifying) + len(self.past))
        return columns + moving * stage.treatment.shape[1]


def _screen(
    stage: Stage, values: list[Floats], varying: list[int]
) -> tuple[list[int], list[tuple[int, int]]]:
    """Rank the covariates by what they explain, straight or bent, and choose the products.

    These are all among the best few, and a few more that best fit what is left.
    """
    x, mass = stage.history[:, varying], stage.mass
    y = np.column_stack(values)
    y = (y - mass @ y / mass.sum()) * reciprocal(y[mass > 0].std(axis=0))
    bends = [x, x**2, np.abs(x - np.median(x, axis=0))]
    design = factor(np.hstack([*bends, stage.past, stage.treatment]), mass)
    coefficients = design.fit(y)
    covariance, importance = design.whitener @ design.whitener.T, []
    for j in range(len(varying)):
        own = j + len(varying) * np.arange(len(bends))
        slopes = coefficients[1 + own]
        importance.append(
            np.sum(slopes * (pseudo_inverse(covariance[np.ix_(own, own)])[0] @ slopes))
        )
    order = np.argsort(-np.array(importance), kind="stable")
    left = (y - predict(coefficients, design.x)) * mass[:, None]
    fit = sum(((x.T * each) @ x) ** 2 for each in left.T) * reciprocal(gram(x**2, mass))
    best = list(combinations(sorted(order[:_MOST_PAIRED]), 2))
    others = sorted(
        set(combinations(range(len(varying)), 2)) - set(best), key=lambda p: (-fit[p], p)
    )
    pairs = [(varying[a], varying[b]) for a, b in best + others[:_MOST_PAIRED]]
    return [varying[j] for j in order], pairs
