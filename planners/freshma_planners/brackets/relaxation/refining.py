"""Tighten the relaxation where a node's list of beliefs was cut, by a grid that adapts to the node's priced policy.

The prices stay as they are, so any better bound on a node's optimum at them raises the relaxation's bound by as much.
"""

import math

from freshma_planners.brackets.beliefs.pomdp import POMDP
from freshma_planners.brackets.beliefs.refinement import Refinement
from freshma_planners.brackets.relaxation.scheduling import Cohort, SchedulingRelaxation
from freshma_planners.brackets.search import LimitReached, Search

# It ends when the grids' bounds have risen in so many rounds by less than this share of the bracket's width.
_PATIENT_ROUNDS, _LEAST_PROGRESS = 5, 0.02


def _refinement_of(cohort: Cohort, relaxation: SchedulingRelaxation, search: Search) -> Refinement:
    arm = cohort.mdp.arm
    pomdp = POMDP.of_groups(arm, arm.observations.group_of, cohort.start)
    # The first beliefs are the arm's own states.
    costs = cohort.row_costs(relaxation.relaxed.weights)[: arm.num_rows]
    return Refinement(pomdp, search.check_interrupt, costs, relaxation.problem.criterion)


def refine_cut_lists(relaxation: SchedulingRelaxation, search: Search, until: float) -> bool:
    """True if, by the time `until`, more rounds would do little."""
    optima = zip(relaxation.cohorts, relaxation.relaxed.optima, strict=True)
    listed_bounds = {cohort: optimum.lower for cohort, optimum in optima if cohort.mdp.resolution}
    refinements: dict[Cohort, Refinement] = {}
    rises, progress, memory = dict.fromkeys(listed_bounds, 0.0), [-math.inf] * _PATIENT_ROUNDS, dict[Cohort, float]()
    while True:
        for cohort, listed_bound in listed_bounds.items():
            search.check_width()
            if search.elapsed > until:
                return False
            if sum(memory.values()) > search.bytes:
                raise LimitReached("memory")
            if cohort not in refinements:
                refinements[cohort] = _refinement_of(cohort, relaxation, search)
            refinement = refinements[cohort]
            refinement.step()
            rises[cohort] = max(rises[cohort], cohort.count * (refinement.lower_bound - listed_bound))
            memory[cohort] = refinement.peak_bytes()
            search.raise_lower(relaxation.lower_bound + sum(rises.values()), "relaxation", relaxation.prices)
        progress.append(sum(cohort.count * each.lower_bound for cohort, each in refinements.items()))
        width = min(search.upper_bound - search.lower_bound, abs(search.lower_bound))
        if progress[-1] - progress[-1 - _PATIENT_ROUNDS] <= _LEAST_PROGRESS * width:
            return True
