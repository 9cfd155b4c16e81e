"""The program under the entropy objective, by Newton's method on its dual.

At the optimum u = exp(basis @ dual - 1). Each round solves the reduced solver's small program, in
the Gram matrix under the current weights, and backtracks on the true dual objective.
"""

import numpy as np

from bao_xr._arrays import Floats, gram
from bao_xr.errors import SolverError
from bao_xr.solvers.program import Program, Solution, recheck
from bao_xr.solvers.reduced import dual_ridge, proves_infeasible, solve_small, violation

_ROUNDS = 200
_ACCURACY = 1e-9


def solve_entropy(program: Program, start: Floats | None = None) -> Solution | None:
    """Solve from a dual, or from equal weights. Return None if the program is provably infeasible.

    Raises SolverError if it cannot settle the question.
    """
    basis, share, tolerance, target = (
        program.basis,
        program.share,
        program.tolerance,
        program.target,
    )
    ridge = dual_ridge(program)

    def at(dual: Floats, score: Floats) -> tuple[float, Floats]:
        weights = share * np.exp(np.minimum(score - 1, 500.0))
        return weights.sum() + ridge @ dual**2 / 2 - dual[0] + tolerance @ abs(dual), weights

    dual, score = target, np.ones(len(share))
    current, weights = 0.0, share
    if start is not None and (warm := at(start, moved := basis @ start))[0] < current:
        dual, score, (current, weights) = start, moved, warm
    curvature, last = None, np.inf
    for _ in range(_ROUNDS):
        gap = weights @ basis + ridge * dual - target
        miss, size = violation(dual, gap, tolerance), abs(dual).max()
        if miss <= _ACCURACY:
            return recheck(program, weights / share, dual)
        if proves_infeasible(program, dual, score):
            return None
        if curvature is None or miss > last / 20:  # While it converges fast, the last one serves.
            curvature = gram(basis, weights)
            curvature.flat[:: len(dual) + 1] += ridge + max(1e-11, 1e-6 * min(miss, 1.0))
        aim, last = solve_small(curvature, curvature @ dual - gap, tolerance, dual, gap), miss
        move = basis @ (aim - dual)
        promised = gap @ (aim - dual) + tolerance @ (abs(aim) - abs(dual))
        length, trial = 1.0, aim
        while (lower := at(trial, score + length * move))[
            0
        ] > current + 1e-4 * length * promised + 1e-14 * size:
            length /= 2
            if length < 1e-14:
                raise SolverError("The entropy solver found no step.")
            trial = dual + length * (aim - dual)
        dual, score, (current, weights) = trial, score + length * move, lower
    raise SolverError("The entropy solver did not settle.")
