"""Regress each period's features on their history.

This makes the paper's residuals, R_t = g_t(X_t) - beta (1, g_1(X_1), ..., g_{t-1}(X_{t-1})).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from bao_xr._arrays import Bools, Floats, Ints, Rows, squares
from bao_xr.core.regression import Regressors, enough_units, factor, fit_logistic, predict
from bao_xr.core.sample import Glimpse, Sample, Unsorted
from bao_xr.errors import InputError

#: The kinds of regression, from the narrowest to the widest.
STRATA = ("history", "last", "pooled")

# A residual this small beside its feature is rounding, even of single-precision data.
_NOISE = 1e-6


@dataclass(frozen=True)
class Plan:
    """How to project.

    Attributes
    ----------
    logistic
        The 0/1 features to project by logistic regression.
    modifiers
        Columns that count as history in every period.
    """

    strata: str = "history"
    lags: int | None = None
    logistic: Bools | None = None
    modifiers: Unsorted | None = None


@dataclass(frozen=True)
class Cell:
    """One regression.

    Attributes
    ----------
    level
        Its kind, as an index of ``STRATA``.
    fitted
        The rows that it was fitted to.
    own
        The rows that take their residuals from it.
    logits
        Logistic coefficients, by the feature's place in its period.
    """

    period: int
    level: int
    fitted: Rows
    own: Rows
    design: Regressors
    coefficients: Floats
    logits: dict[int, Floats] = field(default_factory=dict)


@dataclass(frozen=True)
class Projection:
    """The regressions of a sample, and their residuals in the features' standardized units.

    First-period residuals are the centred features. ``cell_of[t][s]`` is the place in ``cells``
    of the regression that period t's stratum s uses. ``lent`` is from ``predict_unseen``.
    """

    sample: Sample
    plan: Plan
    residuals: Floats
    cells: list[Cell]
    cell_of: list[Ints]
    lent: Floats | None = None

    @cached_property
    def explained(self) -> Bools:
        """The features that are constant, or that their history fixes."""
        return squares(self.residuals) == 0

    def cell(self, period: int, stratum: int) -> Cell:
        return self.cells[self.cell_of[period][stratum]]

    def regressors(self, cell: Cell, rows: Rows) -> Floats:
        """Return a regression's regressors at any rows."""
        if rows is cell.fitted:
            return cell.design.x
        return regressors(self.sample, self.plan, cell.period, cell.level, rows)

    def own_errors(self, rows: Rows, columns: slice) -> Floats:
        """Return residuals, with what each row lends to others' predictions."""
        residuals = self.residuals[rows, columns]
        return residuals if self.lent is None else residuals + self.lent[rows, columns]

    def fitted_errors(self, cell: Cell) -> Floats:
        """Return a regression's residuals at every row that it was fitted to.

        They include what a row lends to others' predictions, as its influence does.
        """
        if self.lent is not None:
            lent = self.lent[cell.fitted, self.sample.columns(cell.period)]
            return self.errors(cell, cell.fitted) + lent
        if cell.own is cell.fitted:
            return self.residuals[cell.own, self.sample.columns(cell.period)]
        return self.errors(cell, cell.fitted)

    def errors(self, cell: Cell, rows: Rows) -> Floats:
        """Return a regression's residuals at any rows."""
        columns = self.sample.columns(cell.period)
        x = self.regressors(cell, rows)
        errors = predict(-cell.coefficients, x)
        errors += self.sample.features[rows, columns]
        for j, logit in cell.logits.items():
            misfit = _zero_one(self.sample, rows, columns.start + j) - expit(predict(logit, x))
            errors[:, j] = misfit / self.sample.scale[columns.start + j]
        return errors


def project(sample: Sample, plan: Plan) -> Projection:
    """Fit every period's regressions among the units that reached it."""
    sample, lent = predict_unseen(sample, plan)
    projection = Projection(sample, plan, np.zeros_like(sample.features), [], [], lent)
    for period in range(sample.n_periods):
        cell_of = np.full(len(sample.strata[period]), -1)
        projection.cell_of.append(cell_of)
        columns = sample.columns(period)
        if columns.start == columns.stop:
            continue
        for level, strata, fitted, own in _cells(sample, plan, period):
            cell = _fit(sample, plan, period, level, fitted, own)
            cell_of[strata] = len(projection.cells)
            projection.cells.append(cell)
            errors = projection.errors(cell, own)
            errors[:, is_noise(errors, sample.features[own, columns])] = 0.0
            projection.residuals[own, columns] = errors
    return projection


def predict_unseen(sample: Sample, plan: Plan) -> tuple[Sample, Floats | None]:
    """Predict the features of glimpsed units from their history and what was seen of them.

    With these, one regression on the history equals two in sequence: what was seen, among all who
    have it; then the rest on both, among those who have everything. Also returned is each of the
    latter units' error times its weight in the predictions.
    """
    if not sample.glimpses:
        return sample, None
    sample = replace(sample, features=sample.features.copy(order="K"))
    lent, everyone = np.zeros_like(sample.features), np.arange(len(sample.mass))
    glimpsed = np.logical_or.reduce([sample.take(each.units) for each in sample.glimpses])
    for glimpse in sample.glimpses:
        period, columns = glimpse.period, sample.columns(glimpse.period)
        if columns.start == columns.stop:
            continue
        whole, wanted = sample.reach - glimpsed > period, sample.take(glimpse.units)

        def design(level: int, rows: Ints, glimpse: Glimpse = glimpse) -> Floats:
            history = regressors(sample, plan, glimpse.period, level, rows)
            return np.hstack([history, sample.take(glimpse.seen, rows)])

        for level, _, fitted, own in _cells(sample, plan, period):
            takers, donors = everyone[own][wanted[own]], everyone[fitted][whole[fitted]]
            if not len(takers):
                continue
            if sample.count[donors].sum() < enough_units(design(level, takers).shape[1]):
                level, donors = len(STRATA) - 1, np.flatnonzero(whole)
            if not len(donors):
                raise InputError(f"No unit has all the covariates of period {period + 1}.")
            fit, x = factor(design(level, donors), sample.mass[donors]), design(level, takers)
            y = sample.features[donors, columns]
            coefficients = fit.fit(y)
            sample.features[takers, columns] = predict(coefficients, x)
            share = fit.pull_at(x, sample.mass[takers, None]) / fit.mass[:, None]
            lent[donors, columns] += share * (y - predict(coefficients, fit.x))
    return sample, lent


def history_columns(sample: Sample, plan: Plan, period: int) -> Rows:
    """Return the earlier features that a period is regressed on."""
    if plan.lags is None or plan.lags >= period:
        return slice(0, sample.edges[period])
    recent = (sample.period >= period - plan.lags) & (sample.period < period)
    return np.flatnonzero(recent | sample.baseline)


def regressors(sample: Sample, plan: Plan, period: int, level: int, rows: Rows) -> Floats:
    """Return earlier features; treatments, in regressions wider than a history; any modifiers."""
    parts = [
        sample.features[rows, : sample.edges[period]][:, history_columns(sample, plan, period)]
    ]
    earlier = (0, period - 1, period)[level]
    if earlier > 0:
        parts.append(treatment_columns(sample, rows, earlier))
    if plan.modifiers is not None:
        parts.append(sample.take(plan.modifiers, rows))
    return np.hstack(parts) if len(parts) > 1 else parts[0]


def treatment_columns(sample: Sample, rows: Rows, n_periods: int) -> Floats:
    """Code the first periods' treatments as regressors."""
    treatment = sample.treatment[rows, :n_periods]
    if sample.kind == "continuous":
        return treatment - np.nanmean(sample.treatment[:, 0])
    if sample.kind == "categorical":
        levels = range(1, int(np.nanmax(sample.treatment)) + 1)
        return np.hstack([treatment == level for level in levels]).astype(float)
    return treatment


def _cells(
    sample: Sample, plan: Plan, period: int
) -> Iterator[tuple[int, Bools | int, Rows, Rows]]:
    """Give each stratum the narrowest allowed regression that has enough units."""
    units = sample.totals(period, sample.count)
    waiting = units > 0

    def needed(level: int) -> int:
        return enough_units(regressors(sample, plan, period, level, slice(0, 0)).shape[1])

    narrowest = STRATA.index(plan.strata) if period else 0
    if narrowest == 0:
        thick = units >= (needed(0) if period else 1)
        for stratum in np.flatnonzero(thick):
            rows = sample.rows(period, int(stratum))
            yield 0, int(stratum), rows, rows
        waiting &= ~thick
    if not waiting.any():
        return

    starts = np.minimum(sample.strata[period][:, 0], len(sample.mass) - 1)
    last = sample.treatment[starts, period - 1]
    groups = [(1, last == value) for value in np.unique(last[waiting])] if narrowest < 2 else []
    for level, group in [*groups, (2, units > 0)]:
        takers = group & waiting
        if takers.any() and units[group].sum() >= needed(level):
            fitted = sample.members(period, group)
            whole = units[takers].sum() == units[group].sum()
            yield level, takers, fitted, fitted if whole else sample.members(period, takers)
            waiting = waiting & ~takers
    if waiting.any():
        raise InputError(
            f"Only {units.sum():,.0f} units reach period {period + 1} of {sample.n_periods}, but "
            f"its regression on the history needs {needed(2):,}: with fewer, the residuals are "
            "fitted away and only look balanced. Use fewer features or fewer periods"
            + (", or orthogonalize(lags=1)." if plan.lags is None or plan.lags > 1 else ".")
        )


def _fit(sample: Sample, plan: Plan, period: int, level: int, fitted: Rows, own: Rows) -> Cell:
    columns = sample.columns(period)
    design = factor(regressors(sample, plan, period, level, fitted), sample.mass[fitted])
    y = sample.features[fitted, columns]
    cell = Cell(period, level, fitted, own, design, design.fit(y))
    if plan.logistic is not None and period:
        explained = is_noise(y - predict(cell.coefficients, design.x), y)
        for j in np.flatnonzero(plan.logistic[columns] & ~explained):
            happened = _zero_one(sample, fitted, columns.start + j)
            logit = fit_logistic(design, happened)
            # Complete separation leaves no residual to balance, so keep the linear one.
            if np.abs(happened - expit(predict(logit, design.x))).max() > 1e-3:
                cell.logits[int(j)] = logit
    return cell


def _zero_one(sample: Sample, rows: Rows, column: int) -> Floats:
    values = sample.features[rows, column] * sample.scale[column] + sample.centre[column]
    return np.round(values, 9)  # A predicted value stays a fraction.


def is_noise(errors: Floats, features: Floats) -> Bools:
    size = squares(features)
    return squares(errors) <= _NOISE**2 * size + 1e-24 * len(errors)
