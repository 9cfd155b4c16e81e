"""A comparator's curves, by the code that gives BAO's."""

from dataclasses import dataclass, replace

import numpy as np

from bao_xr._arrays import Floats
from bao_xr._progress import Advance, silent
from bao_xr.comparators.method import Plan
from bao_xr.comparators.strategies.courses import Weighed, weigh_followers
from bao_xr.core.strategies.carry import Course
from bao_xr.core.strategies.cohort import Cohort
from bao_xr.core.strategies.estimator import Curve, StrategyEstimator


@dataclass(frozen=True)
class PlanEstimator(StrategyEstimator):
    """The recursion, with a comparator's weights and regressions."""

    plan: Plan

    @property
    def balances(self) -> bool:
        return False

    def weigh(self, cohort: Cohort) -> list[Weighed]:
        return weigh_followers(cohort, self.prescriptions, self.plan, self.balancing.memory)

    def point(self, cohort: Cohort, course: Course, advance: Advance = silent) -> Curve:
        if self.plan.kind != "plug-in":
            return super().point(cohort, course, advance)
        # The followers' weights then serve only to judge the estimate's support.
        moves = [replace(move, after=0 * move.after) for move in course.moves]
        return replace(super().point(cohort, replace(course, moves=moves), advance), course=course)

    def __call__(self, cohort: Cohort) -> Floats:
        curves = (self.point(cohort, each.course) for each in self.weigh(cohort))
        return np.array([self.padded(curve.values) for curve in curves])
