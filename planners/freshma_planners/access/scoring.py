"""The results of local policies: exact where they can be, and otherwise simulated."""

import dataclasses

from freshma_env.models.networks.random_access import RandomAccess
from freshma_planners.access.adapting import LocalPolicies
from freshma_planners.access.exact import evaluate_exactly, why_not_exact
from freshma_planners.access.mean_field import congestion_of, describe_congestion
from freshma_planners.access.simulating import simulated
from freshma_planners.evaluation.result import Evaluation

_UNCHECKED = "It has no table, so it was not checked for a second, congested equilibrium."


def evaluate_locally(
    policies: LocalPolicies, steps: int | None = None, seed: int = 0, progress: bool = False
) -> Evaluation:
    """As `evaluate_quietly`."""
    problem, sending, notes = policies.problem, policies.sending, policies.notes
    if sending is not None and not why_not_exact(problem):
        if not isinstance(result := evaluate_exactly(problem, sending), str):
            return dataclasses.replace(result, notes=notes)
        notes += (f"It is simulated. {result}",)
    if sending is None and why_not_exact(problem):
        notes += (_UNCHECKED,)
    result = dataclasses.replace(simulated(policies, steps, seed, progress), notes=notes)
    if sending is None or problem.criterion.horizon is not None or not isinstance(problem.model, RandomAccess):
        return result
    congestion = congestion_of(problem.model, sending)
    return dataclasses.replace(result, own_caveats=(describe_congestion(*congestion),)) if congestion else result
