"""The immutable result of ``msm``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bao_xr._arrays import Floats
from bao_xr.core.structural import LINKS
from bao_xr.display.reports import Report
from bao_xr.errors import InputError, check_choice, counted, listing, suggestion, warn
from bao_xr.formulas.models import Terms, build_terms
from bao_xr.results.intervals import exponentiated, moves_table, wald_table, within_range
from bao_xr.results.reports import result_report
from bao_xr.study.paths import (
    named_paths,
    path_name,
    path_treatments,
    read_path,
    unobserved_periods,
)
from bao_xr.study.record import Record
from bao_xr.study.schema import labels, values_of
from bao_xr.study.settings import MSMSettings

_SCALES = {"difference": "identity", "ratio": "log", "odds_ratio": "logit"}


@dataclass(frozen=True, eq=False, repr=False)
class MSMResult:
    """A fitted marginal structural model. :func:`msm` makes it; nothing changes it."""

    _ds: xr.Dataset
    _settings: MSMSettings
    _model: Terms | None = None

    def tidy(self, level: float | None = None, *, exponentiate: bool = False) -> pd.DataFrame:
        """Return a row for each outcome and term, on the scale of the link.

        The columns are ``outcome, term, estimate, std_error, conf_low, conf_high, p_value``.
        ``exponentiate`` gives odds ratios under the logit link, and ratios under the log link.
        """
        if exponentiate and self._settings.link == "identity":
            raise InputError('exponentiate=True needs a model with link="logit" or "log".')
        table = self._table("term", self._terms, level)
        return exponentiated(table) if exponentiate else table

    @property
    def means(self) -> pd.DataFrame:
        """The weighted mean of each outcome in each path, with the columns of :meth:`tidy`.

        For a pooled fit, the model's mean under each treatment held constant. Intervals are made on
        the scale of the link.
        """
        self._warn_if_unobserved(labels(self._ds, "path"))
        return self._means

    @property
    def dose_response(self) -> pd.DataFrame:
        """For a continuous treatment, the model's mean at doses that are held throughout.

        They span the middle 98% of the units' mean doses. The columns are ``outcome, dose``, and
        then those of :meth:`tidy`.
        """
        if "dose" not in self._ds.dims:
            raise InputError(
                "This result has no doses. They come from msm() on a study with "
                'treatment_kind="continuous". For paths, use means.'
            )
        stored = self._ds[["dose_means", "dose_errors"]].to_dataframe(["outcome", "dose"])
        means, errors = stored.to_numpy().T
        table = self._wald(means, errors, None).set_axis(stored.index).reset_index()
        return within_range(table, self._settings.link)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients, labelled by outcome and term."""
        return self._covariance_frame("term", self._terms)

    @property
    def means_covariance(self) -> pd.DataFrame:
        """The covariance of the path means, labelled by outcome and path."""
        return self._covariance_frame("path", self._paths)

    @property
    def adjusted_r2(self) -> pd.Series:
        """How well the model fits the path means (if pooled, the units). NaN if it is saturated."""
        return self._ds["adjusted_r2"].to_series().copy()

    @property
    def augmentation(self) -> pd.DataFrame:
        """How far a flexible model, or a regressor, moved each term and each path's mean.

        The columns are ``outcome, quantity``; the ``plain`` weighted value; the ``estimate``; and
        the difference, as ``moved`` and ``in_std_errors``.
        """
        if "plain" not in self._ds:
            raise InputError('augmentation needs msm(augment="flexible"), or a regressor.')
        errors = np.sqrt([block.diagonal() for block in self._blocks])
        plain = values_of(self._ds, "plain", "outcome", "quantity")
        return moves_table(self._index("quantity"), plain, self._values, errors)

    @property
    def bends(self) -> dict[str, list[str]]:
        """By outcome, what a flexible model found: features that bend, and pairs that interact."""
        return {
            name: list(self._settings.findings.get(name, []))
            for name in labels(self._ds, "outcome")
        }

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that came with this result."""
        return tuple(self._settings.notes)

    def contrast(
        self,
        path: str | float | Sequence[Any],
        reference: str | float | Sequence[Any],
        *,
        scale: Literal["difference", "ratio", "odds_ratio"] = "difference",
        source: Literal["means", "model"] | None = None,
        at: Mapping[str, Any] | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Compare the mean outcomes under two treatment paths.

        Parameters
        ----------
        path, reference
            Such as ``"111"``, ``"always"`` or ``"never"``; or a list of the treatment's own
            values, one for each period. A single dose or named level is held throughout.
        scale
            Ratios have intervals made on the log scale, and their p-values test a ratio of one.
        source
            The paths' own weighted ``"means"`` (the default), or the ``"model"``'s predictions,
            which exist for unobserved paths too. A pooled fit has only the model's.
        at
            A value for each of a pooled model's modifiers. Without it, the paths in :attr:`means`
            are compared on average over the sample.

        Returns
        -------
        pandas.DataFrame
            A row for each outcome, with the columns of :meth:`tidy`.
        """
        check_choice("scale", scale, _SCALES)
        if source is not None:
            check_choice("source", source, ("means", "model"))
        settings = self._settings
        if source == "means" and settings.pooled:
            raise InputError(
                "A pooled fit has no means of single paths, only the model's. Leave source= out, "
                "or weigh those paths with weigh(paths=[...])."
            )
        kind, n_periods = settings.treatment_kind, len(settings.times)
        both = np.array([read_path(p, n_periods, kind, settings.levels) for p in (path, reference)])
        names = [path_name(treatments, kind) for treatments in both]
        if at and not (settings.pooled and settings.model != "saturated"):
            raise InputError("at= sets a model's modifiers, and this one has none. Leave it out.")
        at = at or None
        stored = at is None and set(names) <= set(labels(self._ds, "path"))
        if stored if settings.pooled else source != "model":
            means, gradients = self._pick(names)
            if rough := [name for name in names if name in settings.rough_paths]:
                warn(
                    f"The mean of path {listing(rough)} is rough or off balance. See the result's "
                    "notes."
                )
        elif stored or settings.model == "saturated":
            means, gradients = self._predict(self._stored_rows[self._places(names, "")])
        else:
            means, gradients = self._predict(self._new_rows(both, at or {}))

        self._warn_if_unobserved(names, both)

        link = LINKS[_SCALES[scale]]
        with np.errstate(all="ignore"):
            linear = link.of_mean(means)
        if not np.isfinite(linear).all():
            raise InputError(
                f"scale={scale!r} needs means above "
                f"0{' and below 1' * (scale == 'odds_ratio')}, but "
                f'they run from {means.min():.4g} to {means.max():.4g}. Use scale="difference".'
            )
        gradients = gradients / link.slope(linear)[:, :, None]
        error = self._std_errors(gradients[:, :1] - gradients[:, 1:])[:, 0]
        table = self._wald(linear[:, 0] - linear[:, 1], error, level)
        if scale != "difference":
            table = exponentiated(table)
        table.insert(0, "contrast", (" - " if scale == "difference" else " / ").join(names))
        table.insert(0, "outcome", labels(self._ds, "outcome"))
        return table

    def plot(
        self,
        kind: Literal["terms", "means"] | None = None,
        *,
        outcome: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw forest plots of the terms, and of the path means with the model's fit.

        For a dose, the means are a curve. By default both are drawn, one above the other, for each
        outcome. ``ax`` takes as many axes as there are panels. Returns the matplotlib axes: one, or
        an array.
        """
        from bao_xr.display.forest import plot_result

        settings = self._settings
        means = self.dose_response if "dose" in self._ds.dims else self.means
        if not settings.pooled:
            means["fitted"] = self.fitted["estimate"]
        return plot_result(self.tidy(), means, settings.link, settings.level, kind, outcome, ax)

    @property
    def fitted(self) -> pd.DataFrame:
        """The model's prediction for each row of :attr:`means`, with the same columns."""
        if self._settings.pooled:
            return self.means
        values, gradients = self._predict(self._stored_rows)
        table = self._wald(values.ravel(), self._std_errors(gradients).ravel(), None)
        return self._means[["outcome", "path"]].join(within_range(table, self._settings.link))

    def to_dataset(self) -> xr.Dataset:
        """Return everything in the result, as a Dataset that netCDF and Zarr can store."""
        return self._ds.copy(deep=True)

    @classmethod
    def from_dataset(cls, ds: xr.Dataset) -> MSMResult:
        """Rebuild a result from :meth:`to_dataset`, perhaps by way of a file."""
        record = Record.of_result(ds, "msm")
        return cls(record.ds, record.get(MSMSettings))

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        settings = self._settings
        means, units = (
            "augmented" if settings.augment else "weighted",
            counted(settings.n_units, "unit"),
        )
        fitted = f"{units}, pooled and {means}"
        if not settings.pooled:
            paths = counted(self._ds.sizes["path"], "path")
            fitted = f"{means} means of {paths} ({units}), {settings.weighting} weighting"
        table = self.tidy()
        if "plain" in self._ds:
            moved = self.augmentation["moved"].to_numpy().reshape(self._values.shape)
            table["moved"] = moved[:, self._terms].ravel()
        return result_report(settings, fitted, table, self.adjusted_r2)

    @property
    def _means(self) -> pd.DataFrame:
        return within_range(self._table("path", self._paths, None), self._settings.link)

    def _warn_if_unobserved(self, names: list[str], paths: Floats | None = None) -> None:
        settings = self._settings
        kind, times = settings.treatment_kind, settings.times
        faults = []
        for name, path in zip(
            names, named_paths(names, len(times)) if paths is None else paths, strict=True
        ):
            if periods := unobserved_periods(path, settings.observed, kind):
                faults.append(f"{name} in period {listing(times[t] for t in periods)}")
        if faults:
            warn(
                f"No weighed unit had the treatment of path {', or of '.join(faults)}. The model "
                "extrapolates there, and its interval does not allow for that."
            )

    @property
    def _terms(self) -> slice:
        return slice(0, self._ds.sizes["term"])

    @property
    def _paths(self) -> slice:
        return slice(self._ds.sizes["term"], None)

    @property
    def _values(self) -> Floats:
        ds = self._ds
        parts = (
            values_of(ds, "estimate", "outcome", "term"),
            values_of(ds, "means", "outcome", "path"),
        )
        return np.hstack(parts)

    @property
    def _covariance(self) -> Floats:
        return values_of(self._ds, "covariance", "outcome", "quantity", "outcome_2", "quantity_2")

    @property
    def _blocks(self) -> list[Floats]:
        """Each outcome's own covariance, quantities by quantities."""
        return [rows[:, outcome] for outcome, rows in enumerate(self._covariance)]

    def _wald(self, estimate: Floats, error: Floats, level: float | None) -> pd.DataFrame:
        settings = self._settings
        return wald_table(
            estimate, error, settings.level if level is None else level, settings.n_clusters
        )

    def _index(self, dim: str) -> pd.MultiIndex:
        levels = [labels(self._ds, "outcome"), labels(self._ds, dim)]
        return pd.MultiIndex.from_product(levels, names=["outcome", dim])

    def _table(self, dim: str, part: slice, level: float | None) -> pd.DataFrame:
        errors = np.sqrt([block.diagonal() for block in self._blocks])
        table = self._wald(self._values[:, part].ravel(), errors[:, part].ravel(), level)
        outcomes, names = labels(self._ds, "outcome"), labels(self._ds, dim)
        table.insert(0, dim, names * len(outcomes))
        table.insert(0, "outcome", [outcome for outcome in outcomes for _ in names])
        return table

    def _covariance_frame(self, dim: str, part: slice) -> pd.DataFrame:
        index = self._index(dim)
        block = self._covariance[:, part, :, part].reshape(len(index), len(index))
        return pd.DataFrame(block.copy(), index, index)

    def _std_errors(self, gradients: Floats) -> Floats:
        """Apply the delta method to outcomes by functions by quantities of gradients."""
        used = gradients.any(axis=(0, 1))
        variance = [
            np.vecdot(own[:, used] @ block[np.ix_(used, used)], own[:, used])
            for own, block in zip(gradients, self._blocks, strict=True)
        ]
        return np.sqrt(np.maximum(variance, 0.0))

    def _places(self, names: list[str], remedy: str) -> list[int]:
        known = labels(self._ds, "path")
        for name in names:
            if name not in known:
                raise InputError(
                    f"Path {name!r} was not weighed. {suggestion(name, known)}{remedy}"
                )
        return [known.index(name) for name in names]

    def _pick(self, names: list[str]) -> tuple[Floats, Floats]:
        """Return paths' means, outcomes by paths, and their gradients in the stored quantities."""
        values = self._values
        places = self._paths.start + np.array(self._places(names, ' Or pass source="model".'))
        gradients = np.zeros((len(values), len(names), values.shape[1]))
        gradients[:, range(len(names)), places] = 1.0
        return values[:, places], gradients

    def _predict(self, rows: Floats) -> tuple[Floats, Floats]:
        """Return the model's means as ``_pick`` returns the paths' own."""
        values, link = self._values, LINKS[self._settings.link]
        linear = values[:, self._terms] @ rows.T
        gradients = np.zeros((len(values), len(rows), values.shape[1]))
        gradients[:, :, self._terms] = link.slope(linear)[:, :, None] * rows
        return link.mean(linear), gradients

    @property
    def _stored_rows(self) -> Floats:
        return values_of(self._ds, "terms", "path", "term")

    def _new_rows(self, treatments: Floats, at: Mapping[str, Any]) -> Floats:
        settings, model = self._settings, self._model
        if model is None and settings.pooled:
            raise InputError(
                "A pooled result that was saved can compare only the paths in its means. For "
                "others, run msm() on the saved fit."
            )
        if model is None:
            known = path_treatments(labels(self._ds, "path"))
            model = build_terms(
                settings.model, known, settings.treatment_kind, len(settings.levels)
            )
        return model.at(treatments, model.modifiers_at(at))
