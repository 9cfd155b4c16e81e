"""Treatment paths as the recursion takes them: a stage a period, and a column a path."""

from collections.abc import Callable, Sequence

import numpy as np

from bao_xr._arrays import Floats, Ints, take_rows
from bao_xr.core.paths.programs import WeighedPath
from bao_xr.core.potential import potential_means
from bao_xr.core.projection import Projection
from bao_xr.core.recursion.stages import Stage, Task
from bao_xr.core.regression import enough_units, factor
from bao_xr.core.sample import Sample, continuing


def path_stages(
    sample: Sample,
    paths: Ints,
    y: Floats,
    weights: Callable[[int, int], Floats] | None,
    names: Sequence[str] = (),
) -> list[Stage]:
    """Arrange an outcome for ``iterate``, which then starts from ``sample.start``.

    ``weights(period, j)`` gives path j's weights on all of the sample's rows, summing to one over
    those who kept to it through that period. None makes them zero. ``names`` label the features.
    """
    stages, levels = [], np.arange(1, max(int(np.nanmax(sample.treatment)), 1) + 1)
    for period in range(sample.n_periods):
        rows, last = np.flatnonzero(sample.reach > period), period == sample.n_periods - 1
        known = (continuing(sample, period) & ~(last & np.isnan(y)))[rows]
        # Units by periods by levels but the first.
        coded = (sample.treatment[rows, : period + 1, None] == levels) * 1.0
        history = sample.features[:, : sample.edges[period + 1]]
        tasks, gain, nothing = [], np.nan_to_num(y[rows]) if last else 0.0, np.zeros(len(rows))
        for j, treatments in enumerate(sample.paths[paths]):
            prescribed = np.broadcast_to((treatments[period] == levels) * 1.0, coded[:, -1].shape)
            own = nothing if weights is None else weights(period, j)[rows]
            tasks.append(Task(j, prescribed, own, gain))
        stages.append(
            Stage(
                rows,
                history if len(rows) == len(history) else take_rows(history, rows),
                list(names) or [str(j) for j in range(history.shape[1])],
                coded[:, :-1].reshape(len(rows), -1),
                coded[:, -1],
                np.ones(len(rows), dtype=bool),
                sample.mass[rows] * known,
                tasks,
            )
        )
    return stages


def implied_weights(
    projection: Projection, paths: list[WeighedPath]
) -> Callable[[int, int], Floats]:
    """Return BAO's weights for each stage, as ``path_stages`` takes them.

    At the last they are the path's own. Before that, they are those that the projection implies:
    the least-squares weights, among the units on the path so far, that give the features their
    means under the path.
    """
    sample, found = projection.sample, dict[tuple[int, int], Floats]()

    def weights(period: int, j: int) -> Floats:
        path, whole = paths[j], np.zeros(len(sample.mass))
        if period == sample.n_periods - 1:
            whole[path.rows] = path.weights
            return whole
        key = period + 1, sample.history(path.path, period + 1)
        rows, columns = sample.rows(*key), slice(0, sample.edges[period + 1])
        if key not in found:
            design = factor(sample.features[rows, columns], sample.mass[rows])
            found[key] = design.mass / design.total
            if sample.count[rows].sum() >= enough_units(design.x.shape[1]):
                means = potential_means(projection, path.path)[columns]
                found[key] = design.pull(np.ones(1), means[:, None])[:, 0]
        whole[rows] = found[key]
        return whole

    return weights
