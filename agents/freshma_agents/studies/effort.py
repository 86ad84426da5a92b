"""How hard to work on a problem's yardstick and scores, as a sweep file or the command gives it."""

import contextlib
import dataclasses
from typing import Any

from freshma_agents.comparison import Comparison, compare
from freshma_env.modeling.parameters import Parameters, integer, real
from freshma_env.problem import Problem
from freshma_planners.brackets.bracketing import bracket
from freshma_planners.brackets.result import Bracket, NoBracketError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Effort(Parameters):
    """None leaves the choice to `bracket` or `evaluate`."""

    width: float | None = real(None, "stop the bracket at this upper over lower end, minus 1", least=0)
    seconds: float | None = real(None, "or after this long", above=0)
    gigabytes: float | None = real(None, "or at this much memory", above=0)
    simulation_steps: int | None = integer(None, "the steps of each simulated score", most=10**15)

    def to_json(self) -> dict[str, Any]:
        """What is set. `Effort(**data)` takes it back."""
        return {name: value for name, value in self.parameters().items() if value is not None}

    @property
    def bracket_limits(self) -> dict[str, Any]:
        return {name: value for name, value in self.to_json().items() if name != "simulation_steps"}

    def compare(
        self, problem: Problem, policies: Any = (), *, with_bracket: bool = True, progress: bool = False
    ) -> Comparison:
        found: Bracket | bool = with_bracket
        # Where no method applies, the comparison says so in its notes.
        with contextlib.suppress(NoBracketError):
            if with_bracket and self.bracket_limits:
                found = bracket(problem, progress=progress, **self.bracket_limits)
                if found.stopped == "interrupted":
                    raise KeyboardInterrupt
        return compare(problem, policies, bracket=found, steps=self.simulation_steps, progress=progress)
