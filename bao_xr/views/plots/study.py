"""Take from a Dataset what each plot needs, and size its figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bao_xr._arrays import Floats, Ints
from bao_xr.core.diagnostics import partly_weighed
from bao_xr.errors import InputError, check_choice, suggestion
from bao_xr.panel import record
from bao_xr.panel.paths import path_treatments
from bao_xr.panel.roles import as_list
from bao_xr.panel.schema import labels, read_study
from bao_xr.steps.arrays import Arrays, group_dim, values_of
from bao_xr.steps.balance import balanced
from bao_xr.steps.frontier import trace_frontier
from bao_xr.steps.tolerances import check_delta
from bao_xr.steps.weigh import route_of, weighed, weigher_of
from bao_xr.views.plots.canvas import (
    MOST_GROUPS,
    MOST_ROWS,
    Groups,
    get_axes,
    label_room,
    one_or_all,
    plain,
)
from bao_xr.views.plots.flow import draw_flow
from bao_xr.views.plots.frontier import draw_frontier
from bao_xr.views.plots.love import MEASURES, FeatureRows, Love, draw_prices, love_key
from bao_xr.views.plots.spread import draw_distribution, draw_weights

Paths = str | Sequence[str] | None


def groups_of(ds: xr.Dataset) -> Groups:
    dim = group_dim(ds)
    return Groups.of(dim, {name: ds[name].values for name in (dim, "n_units", "ess", "status")})


def balance(
    ds: xr.Dataset,
    measure: str,
    path: Paths,
    threshold: float | Sequence[float] | None,
    facet: bool,
    ax: Any,
) -> Any:
    check_choice("measure", measure, MEASURES)
    thresholds = [check_delta(value, "threshold") for value in as_list(threshold)]
    ds = balanced(ds)
    if MEASURES[measure][0] not in ds:
        raise InputError('measure="extra" needs the extra terms. Run balance(extra=...) first.')
    groups, dim = groups_of(ds), "extra_feature" if measure == "extra" else "feature"
    stages = np.abs(values_of(ds, MEASURES[measure][0], "stage", groups.dim, dim))
    places = groups.pick(path, 16 if facet else None)
    names = labels(ds, dim)
    if measure == "extra":
        names = ["* " * int(f) + name for f, name in zip(ds["extra_flagged"], names, strict=True)]
    rows = FeatureRows.of(names, stages[:, places].max(axis=(0, 1)))
    if not facet:
        (ax,) = get_axes(ax, rows.size(6.8))
        love_key(
            ax, Love(stages, rows, groups, places).draw(ax, thresholds, measure), groups, places
        )
        return ax

    columns = min(len(places), 4)
    width, height = rows.size(1.4 + 2.3 * columns)
    size = width, 0.6 + (height - 0.7) * -(-len(places) // columns)
    axes = get_axes(ax, size, len(places), columns)
    entries: dict[object, Any] = {}
    top = Love(stages, rows, groups, places).top
    for k, panel in enumerate(axes):
        handles = Love(stages, rows, groups, places[k : k + 1]).draw(
            panel, thresholds, measure, top
        )
        entries |= {handle.get_label(): handle for handle in handles}
        panel.set_title(groups.label(places[k]), loc="left", fontsize=9.5)
        panel.tick_params(labelleft=k % columns == 0 or ax is not None)
        panel.set_xlabel("Imbalance (SDs)" if k >= len(axes) - columns else "", fontsize=9.5)
    love_key(axes[columns - 1], list(entries.values()), groups, places[:1])
    if ax is None:
        title = f"{MEASURES[measure][1]} in {groups.scope(places)}{rows.note} (square-root scale)"
        axes[0].figure.suptitle(title, fontsize=10.5, wrap=True)
    return one_or_all(axes)


def weights(ds: xr.Dataset, path: Paths, ax: Any) -> Axes:
    ds = weighed(ds).ds
    groups, values = groups_of(ds), ds["weights"].values
    places = groups.pick(path, MOST_ROWS)
    if groups.dim == "term":
        split = [values[ds["complete"].values.astype(bool)]]
    else:
        split = [values[ds["unit_path"].values == groups.names[place]] for place in places]
    (ax,) = get_axes(ax, weights_size(len(split)))
    draw_weights(ax, split, groups, places)
    return ax


def weights_size(n_rows: int) -> tuple[float, float]:
    return (6.4, 3.4) if n_rows == 1 else (7.6, max(1.2 + 0.26 * n_rows, 2.4))


def frontier_size(groups: Groups, places: Ints) -> tuple[float, float]:
    return 8.0, max(4.0, 1.5 + 0.2 * len(places) * (groups.dim == "path"))


def paths(ds: xr.Dataset, ax: Any) -> Axes:
    study = read_study(ds)
    record.verify(ds, "weigh")
    complete = ds["complete"].values.astype(bool) if record.has(ds, "weigh") else study.complete
    (ax,) = get_axes(ax, (8.0, 4.6))
    draw_flow(ax, study, complete)
    return ax


def frontier(ds: xr.Dataset, path: Paths, ax: Any) -> Axes:
    arrays = weighed(ds)
    arrays.refuse_given("They have no frontier.")
    ds, settings = arrays.ds, arrays.settings["weigh"]
    groups = groups_of(ds)
    places = groups.pick(path, MOST_GROUPS)
    route = route_of(settings, None, "The frontier can be traced only without them.")
    candidates = ds["candidate"].values.tolist() if "candidate" in ds else []
    traced = trace_frontier(weigher_of(arrays, settings), settings["infeasible"], route, candidates)
    tuning = (
        (candidates, values_of(ds, "tuning_score", groups.dim, "candidate")) if candidates else None
    )
    (ax,) = get_axes(ax, frontier_size(groups, places))
    draw_frontier(
        ax, traced, groups, places, values_of(ds, "imbalance", groups.dim, "feature"), tuning
    )
    return ax


def shadow_prices(ds: xr.Dataset, path: Paths, ax: Any) -> Axes:
    arrays = weighed(ds)
    arrays.refuse_given("They have no shadow prices.")
    ds = arrays.ds
    groups, features = groups_of(ds), labels(ds, "feature")
    places = groups.pick(path, 32)
    prices = values_of(ds, "shadow_price", groups.dim, "feature")
    width, height = FeatureRows.of(features, prices[0]).size(max(5.4, 1.5 + 0.27 * len(places)))
    (ax,) = get_axes(ax, (width, max(height, 3.2) + label_room(groups.names)))
    draw_prices(ax, prices, features, groups, places)
    return ax


def distribution(ds: xr.Dataset, feature: str, path: str | None, residual: bool, ax: Any) -> Axes:
    arrays = weighed(ds)
    ds, names = arrays.ds, arrays.features.labels
    matches = [j for j, name in enumerate(names) if feature in (name, name.rpartition("@")[0])]
    if len(matches) != 1:
        among = [names[j] for j in matches]
        fault = f"is measured in {len(among)} periods" if among else "is not a feature"
        raise InputError(
            f"{feature!r} {fault}. {suggestion('' if among else feature, among or names)}"
        )
    (column,), groups = matches, groups_of(ds)
    period = int(arrays.features.period[column])
    pooled = groups.dim == "term"
    place = len(groups.names) - 1 if pooled and path is None else groups.pick(path, 1)[0]
    residual = period > 0 and (
        residual or pooled or partly_weighed(arrays.sample, arrays.weighed_paths, period)[place]
    )
    values = values_of(ds, "residuals" if residual else "features", "unit", "feature")[:, column]
    masses, target = _masses(arrays, groups, place, period, residual)
    where = f"path {groups.label(place)}"
    if pooled:
        where = f"units high in {plain(groups.names[place])}" if place else "the complete units"
    (ax,) = get_axes(ax, (7.6, 3.4))
    xlabel = ("Residual of " if residual else "") + plain(names[column])
    draw_distribution(ax, values, masses, target, f"Distribution in {where}", xlabel)
    return ax


def _masses(
    arrays: Arrays, groups: Groups, place: int, period: int, residual: bool
) -> tuple[list[Floats], str]:
    """Return unit weights for the target, before and after, and a name for the target."""
    ds, study = arrays.ds, arrays.study
    base = np.ones(ds.sizes["unit"]) if study.sample_weight is None else study.sample_weight
    history, target = study.reach > period, "all units"
    if groups.dim == "term":
        term, complete = (
            values_of(ds, "terms", "unit", "term")[:, place],
            ds["complete"].values == 1,
        )
        own = complete
        if place:
            # No covariance with the term means that these two sides have the same mean.
            gap = complete * (term - np.average(term, weights=base * complete))
            above, below, weights = np.maximum(gap, 0), np.maximum(-gap, 0), ds["weights"].values
            return [below * weights, above * base, above * weights], "weighted units low in it"
    else:
        name = groups.names[place]
        own = ds["unit_path"].values == name
        history &= (study.treatment[:, :period] == path_treatments([name])[:, :period]).all(axis=1)
        target = f"history {name[:period]}" if period else target
    weighted = period > 0 and not residual
    wanted = history * (ds["weights"].values if weighted else base)
    return [wanted, own * base, own * ds["weights"].values], "weighted " * weighted + target
