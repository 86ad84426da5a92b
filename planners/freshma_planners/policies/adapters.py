"""Every kind of policy that users bring, as one function from states to actions or probabilities."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.model import Model, Rule
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observations import Observer
from freshma_planners.kernel import space_of
from freshma_planners.policies.storage import check_fit
from freshma_planners.policies.table_policy import TablePolicy, checked_table

Decide = Callable[[np.ndarray], np.ndarray]
"""States, shape (n, fields), to actions, shape (n,), or probabilities, shape (n, actions)."""

_STATES_AT_ONCE = 1 << 15


@functools.lru_cache(maxsize=1)
def _variants(model: Model) -> dict[str, Rule]:
    return model.rule_variants()


def _named(problem: Problem, name: str) -> Decide:
    model = problem.stepped_model

    def uniform(states: np.ndarray) -> np.ndarray:
        masks = look_at(model, states)[1]
        return masks / masks.sum(axis=1, keepdims=True)

    rules = {**model.rules(), "random": uniform}
    rule = rules.get(name) or _variants(model).get(name)
    if rule is None:
        raise unknown(f"rule for {problem.env_id}:", name, rules)
    return rule


def _observing(problem: Problem, act: Callable[[np.ndarray, np.ndarray], Any]) -> Decide:
    model, observer = problem.stepped_model, Observer(problem)

    def decide(states: np.ndarray) -> np.ndarray:
        features, masks = look_at(model, states)
        return act(observer(states, features), masks)

    return decide


def _predicting(problem: Problem, agent: Any) -> Decide:
    """A freshma agent, or anything else with the `predict` of Stable-Baselines3."""
    if isinstance(getattr(agent, "problem", None), Problem):
        problem = problem.observed_as(agent.problem.observation)
    expected = {"observation_space": Observer(problem).space().shape, "action_space": problem.model.num_actions}
    for name, wanted in expected.items():
        space = getattr(agent, name, None)
        if space is not None and wanted != (space.shape if name == "observation_space" else space.n):
            raise FreshmaError(f"The agent's {name} {space} does not fit {problem.env_id} with these parameters.")
    if "action_masks" in inspect.signature(agent.predict).parameters:
        return _observing(problem, lambda seen, masks: agent.predict(seen, deterministic=True, action_masks=masks)[0])
    return _observing(problem, lambda seen, masks: agent.predict(seen, deterministic=True)[0])


def _given_table(problem: Problem, policy: Any) -> np.ndarray | None:
    """The policy's table in this problem's numbering, if it is a table at all."""
    policy = getattr(policy, "policy", policy) if isinstance(getattr(policy, "policy", None), TablePolicy) else policy
    if not isinstance(policy, TablePolicy | np.ndarray | list | tuple):
        return None
    if not problem.fully_observed:
        raise FreshmaError("A table needs the whole state, so it does not fit observation='receiver'.")
    space = space_of(problem)
    if isinstance(policy, TablePolicy):
        return policy.table_on(space)
    return checked_table(policy, space.num_states, problem.model.num_actions)


def _check_origin(problem: Problem, policy: Any) -> None:
    if isinstance(getattr(policy, "problem", None), Problem):
        check_fit(policy.problem, problem)


def _function(problem: Problem, policy: Any, vectorized: bool) -> Decide:
    if isinstance(policy, str):
        decide = _named(problem, policy)
    elif hasattr(policy, "predict"):
        decide = _predicting(problem, policy)
    elif callable(policy):
        decide = _observing(problem, lambda seen, masks: policy(seen) if vectorized else list(map(policy, seen)))
    else:
        raise FreshmaError(
            f"A policy is a rule's name, a table, a callable or a trained agent, not a {type(policy).__name__}."
        )
    num_actions = problem.model.num_actions
    return lambda states: checked_table(decide(states), len(states), num_actions)


def decider(problem: Problem, policy: Any, vectorized: bool = False) -> Decide:
    """The policy as a function of the states of `problem.stepped_model`."""
    _check_origin(problem, policy)
    table = _given_table(problem, policy)
    if table is None:
        return _function(problem, policy, vectorized)
    space = space_of(problem)

    def look_up(states: np.ndarray) -> np.ndarray:
        numbers = space.index_of(states)
        if (numbers < 0).any():
            raise FreshmaError(f"The policy's table has no entry for the state {states[numbers < 0][0]}.")
        return table[numbers]

    return look_up


def tabulate(problem: Problem, policy: Any, vectorized: bool = False) -> np.ndarray:
    """The policy's action, or its probabilities, in every reachable state."""
    _check_origin(problem, policy)
    table = _given_table(problem, policy)
    if table is not None:
        return table
    decide, space = _function(problem, policy, vectorized), space_of(problem)
    # Where only one action is allowed there is nothing to ask.
    asked = np.flatnonzero(np.diff(space.first_row) > 1)
    table = space.row_action[space.first_row[:-1]].astype(np.int64)
    for start in range(0, len(asked), _STATES_AT_ONCE):
        numbers = asked[start : start + _STATES_AT_ONCE]
        answers = decide(space.states[numbers])
        if answers.ndim > table.ndim:
            table = (table[:, None] == np.arange(answers.shape[1])).astype(float)
        table[numbers] = answers if answers.ndim == table.ndim else answers[:, None] == np.arange(table.shape[1])
    return table


def sample_actions(answers: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Actions as they are, or one draw from each row of probabilities."""
    if answers.ndim == 1:
        return answers
    cumulative = answers.cumsum(axis=1)
    return (cumulative <= generator.random((len(answers), 1)) * cumulative[:, -1:]).sum(axis=1)
