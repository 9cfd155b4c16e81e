"""Say which programs could not be balanced, and why."""

from dataclasses import dataclass

import numpy as np

from bao_xr.core.weighting import Weighed
from bao_xr.errors import counted, listing
from bao_xr.solvers import Program, excess, least_delta

# Beyond this many constraints the linear program for the least delta takes too long.
_MOST_COLUMNS = 300


@dataclass(frozen=True)
class Shortfall:
    """A program that has no weights at the tolerance asked for.

    Attributes
    ----------
    worst
        The columns furthest from their targets, and how far.
    one_sided
        The columns in which every unit lies on the same side of the target, and which side.
    """

    name: str
    n_units: int
    n_columns: int
    asked: str
    least: float
    worst: list[tuple[str, float]]
    one_sided: list[tuple[str, str]]
    widened_to: float | None

    def reason(self) -> str:
        """Give the cause in plain words."""
        if self.one_sided:
            (label, side), *others = self.one_sided
            reason = (
                f"Every one of its units is {side} the target in {label}, so no average reaches it."
            )
            also = listing((name for name, _ in others), 3)
            return reason + (f" They are all to one side in {also}, too." if others else "")
        if self.n_units <= self.n_columns:
            return f"It has {counted(self.n_units, 'unit')} to meet {self.n_columns:,} constraints."
        return "Its units can reach each target alone, but no mix of them reaches all at once."

    def describe(self) -> str:
        least = "" if np.isnan(self.least) else f": the least feasible delta is {self.least:.3g}"
        widened = "" if self.widened_to is None else f" Widened to {self.widened_to:g}."
        worst = ", ".join(f"{label} ({size:.2g})" for label, size in self.worst)
        return (
            f"{self.name} ({counted(self.n_units, 'unit')}) cannot be balanced to "
            f"{self.asked}{least}.{widened}" + (f" Furthest from target: {worst}." if worst else "")
        )


def least_if_affordable(program: Program) -> float:
    return least_delta(program) if len(program.delta) <= _MOST_COLUMNS else np.nan


def diagnose(
    name: str, asked: Program, fit: Weighed, least: float, columns: list[str]
) -> Shortfall:
    """Describe an infeasible program, by the imbalance of the weights that stand in for it."""
    imbalance = fit.solution.imbalance
    size = np.abs(imbalance)
    at_fault = np.flatnonzero(np.abs(excess(imbalance, asked.delta)) > 1e-6)
    worst = [
        (columns[j], float(size[j])) for j in sorted(at_fault, key=lambda j: -size[j].round(6))
    ]
    same = asked.delta.min() == asked.delta.max()
    faulty = asked.basis[:, asked.n_exact + at_fault] * np.sign(imbalance[at_fault])
    beyond = at_fault[faulty.min(axis=0) > asked.delta[at_fault]]
    return Shortfall(
        name,
        int(asked.size),
        int(np.count_nonzero(imbalance)),
        f"delta={asked.delta[0]:g}" if same else "its tolerances",
        least,
        worst[:2],
        [(columns[j], "above" if imbalance[j] > 0 else "below") for j in beyond],
        float(fit.program.delta.min()) if fit.status == "widened" else None,
    )


def report(shortfalls: list[Shortfall], opening: str, remedy: str, most: int = 5) -> str:
    """Word several shortfalls, the largest programs first."""
    ranked = sorted(shortfalls, key=lambda shortfall: -shortfall.n_units)
    lines = [shortfall.describe() for shortfall in ranked[:most]]
    if ranked[most:]:
        lines.append(f"Also {listing(s.name.lower() for s in ranked[most:])}.")
    return "\n".join(filter(None, [opening, *lines, remedy]))
