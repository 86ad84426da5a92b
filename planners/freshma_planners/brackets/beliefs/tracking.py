"""The receiver's policy: follow the true belief by Bayes's rule, and act as the plan that is cheapest from it."""

from typing import Any

import numpy as np

from freshma_env.compiling.caching import jit
from freshma_env.errors import FreshmaError
from freshma_env.models.receiver import MEMORY
from freshma_planners.brackets.beliefs.plans import Outcomes, Planner, Plans, cheapest
from freshma_planners.brackets.measuring import Charge
from freshma_planners.brackets.predicting import Policy

# A copy's memory: its plan, the plan that the last one would have gone on with, and then its belief.
PLAN, FORESEEN, BELIEF = range(3)
_NEGLIGIBLE, _FLOOR = 1e-7, 1e-12


@jit()
def _distance(looks: np.ndarray, seen: np.ndarray) -> float:
    total = 0.0
    for feature in range(len(seen)):
        if not np.isnan(looks[feature]):
            total += abs(looks[feature] - seen[feature])
    return total


@jit(fastmath={"nsz", "contract", "reassoc"})
def _update(outcomes: Outcomes, outcome: int, before: np.ndarray, after: np.ndarray) -> None:
    """Bayes's rule, into zeros."""
    first, last = outcomes.first_row[outcome], outcomes.first_row[outcome + 1]
    starts = outcomes.starts[first:]
    for place in range(last - first):
        # No state is ever ruled out, so one that comes to explain the feedback best is found.
        mass = max(before[place], np.float32(_FLOOR))
        for entry in range(starts[place], starts[place + 1]):
            share = mass * outcomes.odds[entry]
            after[outcomes.places[entry]] += share
            if share < _NEGLIGIBLE:
                break
    total = np.float32(0)
    for place in range(len(after)):
        total += after[place]
    for place in range(len(after)):
        after[place] /= total


@jit()
def _track(
    outcomes: Outcomes, plans: Plans, looks: Any, seen: np.ndarray, starting: np.ndarray, old: Any, new: np.ndarray
) -> None:
    signal_looks, group_looks, empty_group, choosing = looks
    for copy in range(len(seen)):
        plan, group, foreseen = int(old[copy, PLAN]), -1, -1
        if starting[copy]:
            if _distance(group_looks[empty_group], seen[copy]) < 1e-6:
                group, new[copy, BELIEF] = empty_group, 1.0
        else:
            for link in range(plans.first_link[plan], plans.first_link[plan + 1]):
                outcome = plans.first_outcome[plan] + link - plans.first_link[plan]
                if _distance(signal_looks[outcomes.signal[outcome]], seen[copy]) < 1e-6:
                    group, foreseen = outcomes.group[outcome], plans.links[link]
                    break
        # An observation that the model cannot explain starts the belief afresh, in the group that looks most like it.
        lost, nearest = group < 0, np.inf
        for other in range(len(group_looks) if lost else 0):
            distance = _distance(group_looks[other], seen[copy])
            if distance < nearest:
                group, nearest = other, distance
        first = plans.first_of_group[group]
        belief = new[copy, BELIEF : BELIEF + plans.first_value[first + 1] - plans.first_value[first]]
        if foreseen >= 0:
            _update(outcomes, outcome, old[copy, BELIEF:], belief)
        for place in range(len(belief) if lost else 0):
            belief[place] = 1 / len(belief)
        new[copy, PLAN] = cheapest(plans, group, belief)[0] if choosing[group] or foreseen < 0 else foreseen
        new[copy, FORESEEN] = foreseen


class BeliefPolicy(Policy):
    """It remembers: call `predict` in every step, and pass back the state that it returned."""

    def __init__(self, planner: Planner) -> None:
        chain = planner.chain
        super().__init__(chain.problem)
        self._outcomes, self._plans = planner.outcomes, planner.plans
        self._looks = (chain.signal_looks, chain.group_looks, chain.group_of[0], chain.group_allows.sum(axis=1) > 1)
        self.memory_size = BELIEF + int(chain.group_size.max())

    def _act(self, seen: np.ndarray, state: Any, starting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new = np.zeros((len(seen), self.memory_size), np.float32)
        old = new if state is None else np.ascontiguousarray(state, np.float32)
        if old.shape != new.shape or not 0 <= old[:, PLAN].min() <= old[:, PLAN].max() < len(self._plans.action):
            raise FreshmaError("state must be None, or what this policy's predict last returned for the same copies.")
        _track(self._outcomes, self._plans, self._looks, seen, starting, old, new)
        return self._plans.action[new[:, PLAN].astype(np.int64)], new


def steady_charge(planner: Planner, informed_optimum: float) -> Charge:
    """What to count in place of each step's cost, when the planner's present policy is run.

    The cost is the informed optimum, plus the action's regret, plus a change in value that sums to nothing in the
    long run. To the regret this adds the mean value of the plan foreseen for the next step, and there takes off the
    value that came about. That has mean 0 whatever the plans are, and cancels most of the noise.
    """
    chain, plans = planner.chain, planner.plans
    hidden, expected = slice(MEMORY, MEMORY + chain.space.states.shape[1]), planner.backed_up(plans).astype(float)

    def charge(states: np.ndarray, memory: np.ndarray) -> np.ndarray:
        places = chain.place_of[chain.space.index_of(states[:, hidden])]
        plan, foreseen = memory[:, :BELIEF].astype(np.int64).T
        came_about = plans.values[plans.first_value[np.where(foreseen < 0, plan, foreseen)] + places]
        return informed_optimum + expected[plans.first_value[plan] + places] - came_about

    return charge
