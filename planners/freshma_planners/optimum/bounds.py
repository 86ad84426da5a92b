"""What is known of the least cost: two bounds and a policy. Gaps are measured from it."""

import dataclasses
from typing import Any

from freshma_env import gaps
from freshma_planners.evaluation.result import Evaluation


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Optimum:
    """What a `Solution` and a `Bracket` share. The bounds and the gaps are of the problem's criterion.

    Attributes:
        lower_bound: No policy within the budgets costs less.
        upper_bound: The policy costs no more.
        policy: The best policy that was found.
        notes: What a reader of the bounds should know, in sentences.
    """

    lower_bound: float
    upper_bound: float
    policy: Any = dataclasses.field(repr=False)
    notes: tuple[str, ...] = ()

    @property
    def reference_cost(self) -> float:
        """The cost that `gap_of` measures from: the optimum if it is known, and otherwise its lower bound."""
        return self.lower_bound

    def gap_of(self, evaluation: Evaluation) -> float | None:
        """Tell how far a policy is above `reference_cost`.

        Args:
            evaluation: The policy's result on the same problem.

        Returns:
            The excess as a share: 0.01 is 1%. None if the policy is over budget, or is above an optimum of 0.
        """
        return None if evaluation.over_budget else gaps.gap_of(evaluation.criterion_cost, self.reference_cost)

    def gap_range_of(self, evaluation: Evaluation) -> list[float | None] | None:
        """Tell how far a policy is above each bound. Its gap to the true optimum lies between the two.

        Args:
            evaluation: The policy's result on the same problem.

        Returns:
            The gaps to the upper and to the lower bound. None if the policy is over budget, or the optimum may be 0.
        """
        if evaluation.over_budget:
            return None
        return gaps.gap_range_of(evaluation.criterion_cost, self.lower_bound, self.upper_bound)
