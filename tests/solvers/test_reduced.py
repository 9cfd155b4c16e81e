"""The reduced solver, held to the full program."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bao_xr.errors import SolverError
from bao_xr.solvers import Route, least_delta, reduced, solve
from bao_xr.solvers.full import solve_full
from bao_xr.solvers.reduced import solve_reduced
from tests.helpers import close, program_of

SHAPES = ["plain", "collinear", "binary", "duplicated", "heavy-tailed", "zero column"]


@st.composite
def programs(draw, shape):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, k = draw(st.sampled_from([1, 2, 7, 25, 80, 300])), draw(st.sampled_from([3, 8, 20]))
    a = rng.standard_normal((n, k)) + draw(st.sampled_from([0, 0.2, 0.6]))
    if shape == "collinear":
        a[:, 1], a[:, 2] = a[:, 0], -2 * a[:, 0]
    elif shape == "binary":
        a = (a > 1) - 0.2
    elif shape == "duplicated":
        a[n // 3 :] = a[rng.integers(n // 3 + 1, size=n - n // 3)]
    elif shape == "heavy-tailed":
        a *= np.exp(rng.standard_normal((n, 1)))
    elif shape == "zero column":
        a[:, 1] = 0
    share = rng.uniform(0.2, 5, n) if draw(st.booleans()) else None
    program = program_of(a, 0.0, share, soft=draw(st.sampled_from([False, False, True])))
    delta = draw(st.sampled_from([0.0, 0.001, 0.05, "mixed", "barely feasible", "barely not"]))
    if delta == "mixed":
        delta = rng.choice([0, 0.01, 0.3], k)
    elif isinstance(delta, str):
        delta = least_delta(program) * (1.001 if delta == "barely feasible" else 0.99)
    return program.with_delta(delta), rng.standard_normal(k + 1)


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=70)
@given(data=st.data())
def test_the_reduced_solver_agrees_with_the_full_one(shape, data):
    program, wild = data.draw(programs(shape))
    try:
        full = solve_full(program)
    except SolverError:  # PIQP can stall just short of feasibility; a linear program decides.
        assert least_delta(program) > program.delta.min()
        full = None
    nearby = solve_reduced(replace(program.with_delta(program.delta + 0.02), soft=True)).dual
    for start in (None, nearby, wild):
        found = solve_reduced(program, start)
        assert (found is None) == (full is None)
        if full is not None:
            close(found.weights, full.weights, atol=2e-5)


def test_piqp_alone_can_take_the_small_programs(monkeypatch):
    program = program_of(np.random.default_rng(0).standard_normal((200, 6)) + 0.4, 0.05)
    guess, calls = reduced._from_signs, iter(range(1000))
    monkeypatch.setattr(reduced, "_from_signs", lambda *a: guess(*a) if next(calls) % 2 else None)
    close(solve_reduced(program).weights, solve_full(program).weights)


def test_a_warm_start_saves_rounds(monkeypatch):
    program = program_of(np.random.default_rng(0).standard_normal((2000, 10)) + 0.4, 0.01)
    start, rounds, small = solve_reduced(program).dual, [], reduced.solve_small
    monkeypatch.setattr(reduced, "solve_small", lambda *a: rounds.append(1) or small(*a))
    solve_reduced(program.with_delta(0.012))
    cold = len(rounds)
    solve_reduced(program.with_delta(0.012), start)
    assert len(rounds) - cold < cold


def test_the_full_program_is_the_fallback(monkeypatch):
    program = program_of(np.random.default_rng(0).standard_normal((200, 6)) + 0.4, 0.01)
    expected = solve(program, Route()).weights
    monkeypatch.setattr(reduced, "_ROUNDS", 1)
    with pytest.raises(SolverError):
        solve_reduced(program)
    close(solve(program, Route()).weights, expected)
