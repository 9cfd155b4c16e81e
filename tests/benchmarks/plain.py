"""The paper's Algorithm 1 as one would first write it, with NumPy and cvxpy alone.

It takes each period's features as a list of arrays, and fits the additive model. An infeasible
path is softened. Thin histories get a regression of their own, which only saves it time.
"""

import cvxpy as cp
import numpy as np


def residualize(features, z):
    residuals = []
    for t, g in enumerate(features):
        r = np.zeros_like(g)
        for history in np.unique(z[:, :t], axis=0):
            rows = (z[:, :t] == history).all(axis=1)
            x = np.column_stack([np.ones(rows.sum()), *(earlier[rows] for earlier in features[:t])])
            r[rows] = g[rows] - x @ np.linalg.lstsq(x, g[rows], rcond=None)[0]
        residuals.append(r)
    return residuals


def constraint_columns(residuals, z, path):
    own, columns = (z == path).all(axis=1), []
    for t, r in enumerate(residuals):
        history = r[(z[:, :t] == path[:t]).all(axis=1)]
        sd = history.std(axis=0, ddof=1) if len(history) > 1 else np.zeros(r.shape[1])
        columns.append(((r[own] - history.mean(axis=0)) / np.maximum(sd, 1e-9))[:, sd > 1e-9])
    return own, np.hstack(columns)


def balance(columns, delta):
    w = cp.Variable(len(columns), nonneg=True)
    gap = columns.T @ w
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(w)), [cp.sum(w) == 1, gap <= delta, gap >= -delta]
    )
    problem.solve(solver="CLARABEL")
    if w.value is None:
        cost = cp.sum_squares(w) + cp.sum_squares(cp.pos(cp.abs(gap) - delta))
        cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]).solve(solver="CLARABEL")
    return w.value


def tune(features, z, rng, candidates=(0.001, 0.01, 0.05), n_resamples=1000):
    residuals, deltas = residualize(features, z), {}
    for path in np.unique(z, axis=0):
        _, columns = constraint_columns(residuals, z, path)
        weights = np.array([balance(columns, delta) for delta in candidates])
        scores = np.zeros(len(candidates))
        for _ in range(n_resamples):
            drawn = rng.integers(len(columns), size=len(columns))
            held = weights[:, drawn] + 1e-12
            scores += np.abs(held @ columns[drawn]).mean(axis=1) / held.sum(axis=1)
        deltas[tuple(path)] = candidates[scores.argmin()]
    return deltas


def estimate(features, z, y, deltas):
    residuals, paths, means, sizes = residualize(features, z), np.unique(z, axis=0), [], []
    for path in paths:
        own, columns = constraint_columns(residuals, z, path)
        means.append(balance(columns, deltas[tuple(path)]) @ y[own])
        sizes.append(own.sum())
    root = np.sqrt(sizes)[:, None]
    design = np.column_stack([np.ones(len(paths)), paths])
    return np.linalg.lstsq(design * root, np.array(means) * root, rcond=None)[0]


def replicate(features, z, y, deltas, rng):
    drawn = rng.integers(len(z), size=len(z))
    return estimate([g[drawn] for g in features], z[drawn], y[drawn], deltas)
