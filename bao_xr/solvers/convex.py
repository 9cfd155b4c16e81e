"""The program through cvxpy: other solvers, the entropy objective, users' constraints."""

import warnings
from typing import Any

import numpy as np

from bao_xr.errors import InputError, SolverError, suggestion
from bao_xr.solvers.program import Program, Route, Solution, recheck

# The solvers' own defaults are too loose to pass the recheck.
_PRECISE: dict[str, dict[str, float]] = {
    "CLARABEL": {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
}


def solve_convex(program: Program, route: Route) -> Solution | None:
    """Solve through cvxpy. Return None if the program is infeasible."""
    cp = _cvxpy()
    name = _solver_name(route)
    n, width = program.basis.shape
    root = np.sqrt(n)
    u = cp.Variable(n, nonneg=True)
    gap = (program.basis.T * (program.share * root)) @ u - program.target * root
    # Near u = 1, 2 u log u curves as u**2 does, so softening weighs the same under both.
    each = cp.square(u) if route.objective == "variance" else -2 * cp.entr(u)
    cost = (program.share * n) @ each
    if program.soft and width > program.n_exact:
        over = cp.Variable(width - program.n_exact)
        gap = gap - np.eye(width)[:, program.n_exact :] @ over
        cost = cost + program.size * cp.sum_squares(over)

    fixed = program.tolerance == 0
    reach = program.tolerance[~fixed] * root
    ours = [gap[fixed] == 0]
    if len(reach):
        ours += [gap[~fixed] <= reach, gap[~fixed] >= -reach]
    theirs = _users_constraints(route, u)
    problem = cp.Problem(cp.Minimize(cost / 2), ours + theirs)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The recheck judges.
            problem.solve(solver=name, **_PRECISE.get(name, {}))
    except (cp.SolverError, cp.error.DCPError) as error:
        raise SolverError(f"{name} could not solve the program: {error}") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return None
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"{name} stopped with status {problem.status}. Try another solver=.")
    if any(np.max(constraint.violation()) > 1e-5 for constraint in theirs):
        raise SolverError(f"{name}'s weights break one of constraints=. Try another solver=.")

    dual = np.empty(width)
    dual[fixed] = -ours[0].dual_value
    if len(reach):
        dual[~fixed] = ours[2].dual_value - ours[1].dual_value
    return recheck(program, np.where(u.value < 1e-8, 0.0, u.value), dual / root)


def _cvxpy() -> Any:
    import cvxpy

    return cvxpy


def _solver_name(route: Route) -> str:
    installed = _cvxpy().installed_solvers()
    if route.solver == "piqp":
        return "CLARABEL"  # PIQP takes neither the entropy nor conic constraints.
    if route.solver.upper() not in installed:
        raise InputError(
            f"solver={route.solver!r} is not installed for cvxpy. "
            + suggestion(route.solver, installed)
        )
    return route.solver.upper()


def _users_constraints(route: Route, u: Any) -> list[Any]:
    if route.constraints is None:
        return []
    given = route.constraints(u)
    constraints = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(c, _cvxpy().Constraint) and c.is_dcp() for c in constraints):
        raise InputError(
            "constraints= must return a list of convex cvxpy constraints, as in "
            "constraints=lambda w: [w <= 10]."
        )
    return constraints
