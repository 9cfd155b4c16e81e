from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from bao_xr.errors import SolverError
from bao_xr.solvers import Route, least_delta, solve
from bao_xr.solvers.entropy import solve_entropy
from bao_xr.solvers.full import solve_full
from bao_xr.solvers.program import recheck
from tests.helpers import close, program_of


def columns(n=120, k=5, shift=0.4, seed=0):
    return np.random.default_rng(seed).standard_normal((n, k)) + shift


@pytest.mark.parametrize("solver", ["clarabel", "osqp"])
@pytest.mark.parametrize(("delta", "soft"), [(0.0, False), (0.02, False), (0.01, True)])
def test_piqp_agrees_with_another_solver(solver, delta, soft):
    share = np.random.default_rng(1).uniform(0.5, 2, 120)
    program = program_of(columns(shift=1.5 if soft else 0.4), delta, share, soft)
    ours, theirs = solve(program, Route()), solve(program, Route(solver))
    close(ours.weights, theirs.weights, atol=1e-6)
    close(ours.dual, theirs.dual, atol=1e-4)


def test_softening_minimises_squared_weights_plus_squared_excess():
    a = columns(12, 6, 1.0)
    w = cp.Variable(12, nonneg=True)
    cost = cp.sum_squares(w) + cp.sum_squares(cp.pos(cp.abs(a.T @ w) - 0.05))
    cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1]).solve(solver="CLARABEL")
    close(solve(program_of(a, 0.05, soft=True), Route()).weights, w.value, atol=1e-5)


def test_entropy_weights_are_log_linear():
    a = columns()
    solution = solve(program_of(a, 0.0), Route(objective="entropy"))
    design = np.column_stack([np.ones(len(a)), a])
    logs = np.log(solution.weights)
    close(design @ np.linalg.lstsq(design, logs, rcond=None)[0], logs, atol=1e-3)
    close(solution.weights @ a, 0.0 * a[0], atol=1e-6)


@pytest.mark.parametrize("route", [Route(), Route("clarabel")])
@pytest.mark.parametrize("n", [10, 1500])
def test_least_delta_is_where_feasibility_starts(route, n):
    program = program_of(columns(n, 6, 1.0 if n == 10 else 2.0), 0.0)
    least = least_delta(program)
    assert least > 0.05
    assert solve(program.with_delta(least * 0.99), route) is None
    assert solve(program.with_delta(least * 1.01), route) is not None


def test_a_large_feasible_program_is_solved():
    solution = solve_full(program_of(columns(100_000, 3), 0.001))
    close(solution.imbalance, [0.001] * 3)


def test_an_infinite_tolerance_frees_a_column():
    a = columns()
    freed = solve(program_of(a, [0.01, np.inf, 0.01, 0.01, 0.01]), Route())
    close(freed.weights, solve(program_of(np.delete(a, 1, 1), 0.01), Route()).weights)
    close(freed.imbalance, freed.weights @ a)


def test_malformed_programs_never_reach_piqp():
    program = program_of(columns(), 0.01)
    with pytest.raises(SolverError, match="differ in size"):
        replace(program, share=program.share[:-1])
    with pytest.raises(SolverError, match="missing tolerance"):
        program.with_delta(np.nan)


def test_the_recheck_refuses_a_wrong_answer():
    program = program_of(columns(), 0.01)
    with pytest.raises(SolverError, match="miss a balance constraint"):
        recheck(program, np.ones(120), np.zeros(6))
    with pytest.raises(SolverError, match="sum to 2"):
        recheck(program, np.full(120, 2.0), np.zeros(6))


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("delta", [0, 0.05])
@pytest.mark.parametrize("shift", [0.3, 1.5])
def test_newton_for_the_entropy_agrees_with_clarabel(shift, delta, soft):
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((120, 5)) + shift
    program = program_of(np.hstack([columns, columns[:, :1]]), delta, rng.uniform(1, 3, 120), soft)
    ours, theirs = solve_entropy(program), solve(program, Route("clarabel", "entropy"))
    assert (ours is None) == (theirs is None) == (shift > 1 and not soft)
    if ours is not None:
        close(ours.weights, theirs.weights, atol=1e-5)
        close(ours.dual[2:-1], theirs.dual[2:-1], atol=1e-3)
