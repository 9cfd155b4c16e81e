"""The program through its dual, which has one variable a column instead of one a unit.

At the optimum u = max(0, basis @ dual). While the set of units with positive weight holds still,
the dual is a quadratic program in their Gram matrix. So: solve that small program, backtrack on
the true dual objective, update the Gram matrix by the units that entered or left, and repeat.
"""

import numpy as np
import piqp

from bao_xr._arrays import Bools, Floats, cholesky, gram, take_rows
from bao_xr.errors import SolverError
from bao_xr.solvers.program import Program, Solution, recheck

_ROUNDS = 200
_GUESSES = 4
_ACCURACY = 1e-10


def solve_reduced(program: Program, start: Floats | None = None) -> Solution | None:
    """Solve from a dual, or from equal weights. Return None if the program is provably infeasible.

    Raises SolverError if it cannot settle the question, for the full program to take over.
    """
    basis, share, tolerance = program.basis, program.share, program.tolerance
    width = len(tolerance)
    target = program.target
    ridge = dual_ridge(program)

    def cost(dual: Floats, score: Floats) -> float:
        u = np.maximum(score, 0.0)
        return float((share * u) @ u + (ridge * dual) @ dual) / 2 - dual[0] + tolerance @ abs(dual)

    dual, score = target, np.ones(len(share))
    current = -0.5
    if start is not None and (warm := cost(start, moved := basis @ start)) < current:
        dual, score, current = start, moved, warm
    active = score > 0
    curvature = _gram_of(basis, share, active)
    curvature.flat[:: width + 1] += ridge
    damping = 0.0

    for _ in range(_ROUNDS):
        gap = curvature @ dual - target
        miss, size = violation(dual, gap, tolerance), abs(dual).max()
        if miss <= _ACCURACY * max(1.0, size / 100):
            return recheck(program, score, dual)
        if proves_infeasible(program, dual, score):
            return None

        # Damping keeps the step finite when the active units do not span the columns.
        proximal = max(1e-11, damping * min(miss, 1.0))
        damped = curvature.copy()
        damped.flat[:: width + 1] += proximal
        aim = solve_small(damped, target + proximal * dual, tolerance, dual, gap)
        move = basis @ aim - score
        promised = gap @ (aim - dual) + tolerance @ (abs(aim) - abs(dual))
        length, trial, moved = 1.0, aim, score + move
        while (lower := cost(trial, moved)) > current + 1e-4 * length * promised + 1e-14 * size:
            length /= 4
            if length < 1e-14:
                raise SolverError("The reduced solver found no step.")
            trial, moved = dual + length * (aim - dual), score + length * move
        damping = damping / 4 if length == 1 else min(max(4 * damping, 1e-4), 1e-2)
        dual, score, current = trial, moved, lower

        now = score > 0
        changed = np.flatnonzero(now != active)
        if 4 * len(changed) > np.count_nonzero(now):
            curvature = _gram_of(basis, share, now)
            curvature.flat[:: width + 1] += ridge
        elif len(changed):
            rows = take_rows(basis, changed)
            curvature += (rows.T * np.where(now[changed], share[changed], -share[changed])) @ rows
        active = now
    raise SolverError("The reduced solver did not settle.")


def dual_ridge(program: Program) -> Floats:
    """In the dual, softening is a ridge on the columns that may be passed."""
    ridge = np.zeros(len(program.tolerance))
    ridge[program.n_exact :] = program.soft / program.size
    return ridge


def violation(dual: Floats, gap: Floats, tolerance: Floats) -> float:
    """Return how far a dual is from optimal, given each column's gap to its target."""
    return np.where(dual == 0, abs(gap) - tolerance, abs(gap + tolerance * np.sign(dual))).max()


def proves_infeasible(program: Program, dual: Floats, score: Floats) -> bool:
    """Farkas: along this dual, even the best placed unit falls short of the tolerances."""
    reach = score.max() - dual[0] + program.tolerance @ abs(dual)
    return not program.soft and reach < -1e-9 * abs(dual).max()


def _gram_of(basis: Floats, share: Floats, active: Bools) -> Floats:
    if active.all():
        return gram(basis, share)
    return gram(take_rows(basis, np.flatnonzero(active)), share[active])


def solve_small(
    curvature: Floats, target: Floats, tolerance: Floats, dual: Floats, gap: Floats
) -> Floats:
    """Minimise x' curvature x / 2 - target' x + tolerance' |x|.

    Given the signs of x this is one linear system, and the current dual usually has them nearly
    right. PIQP finds them when a few guesses do not.
    """
    signs = np.where(dual == 0, -np.sign(gap) * (abs(gap) > tolerance), np.sign(dual))
    found = _from_signs(curvature, target, tolerance, signs)
    if found is not None:
        return found
    rough = _by_piqp(curvature, target, tolerance)
    slack = tolerance - abs(curvature @ rough - target)
    found = _from_signs(curvature, target, tolerance, np.sign(rough) * (abs(rough) > slack))
    return rough if found is None else found


def _from_signs(
    curvature: Floats, target: Floats, tolerance: Floats, signs: Floats
) -> Floats | None:
    """Return the exact minimum if these signs, or a few corrections of them, are its own."""
    fixed = tolerance == 0
    for _ in range(_GUESSES):
        bound = np.flatnonzero(fixed | (signs != 0))
        system = curvature.take(bound, axis=0).take(bound, axis=1)
        x = np.zeros(len(target))
        try:
            x[bound] = np.linalg.solve(system, (target - tolerance * signs)[bound])
        except np.linalg.LinAlgError:
            return None
        gap = curvature @ x - target
        leaving = (x * signs < 0) & ~fixed
        entering = abs(gap) > tolerance + _ACCURACY / 10
        entering[bound] = False
        if not (leaving | entering).any():
            return x
        signs = np.where(entering, -np.sign(gap), signs * ~leaving)
    return None


def _by_piqp(curvature: Floats, target: Floats, tolerance: Floats) -> Floats:
    """With curvature = L L', minimise |v|^2 with L v near the target. The duals are x."""
    factor = cholesky(curvature)
    if factor is None or not np.isfinite(factor).all():
        raise SolverError("The active units' Gram matrix could not be factored.")
    fixed = tolerance == 0
    solver = piqp.DenseSolver()
    solver.setup(
        P=np.eye(len(target), order="F"),
        c=np.zeros(len(target)),
        A=np.asfortranarray(factor[fixed]),
        b=target[fixed],
        G=np.asfortranarray(factor[~fixed]),
        h_l=(target - tolerance)[~fixed],
        h_u=(target + tolerance)[~fixed],
    )
    solver.solve()  # Whatever its status, the duals are a direction, and backtracking judges it.
    x = np.empty(len(target))
    x[fixed] = -solver.result.y
    x[~fixed] = solver.result.z_l - solver.result.z_u
    if not np.isfinite(x).all():
        raise SolverError("PIQP could not solve the reduced program.")
    return x
