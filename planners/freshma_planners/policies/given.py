"""The rules that a user names, and the tables that a user gives as arrays."""

import functools
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.model import Model, Rule
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_planners.kernel import space_of
from freshma_planners.policies.policy import is_own
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy, checked_table, checked_tables
from freshma_planners.products.policy import ProductPolicy


@functools.lru_cache(maxsize=1)
def _variants(model: Model) -> dict[str, Rule]:
    return model.rule_variants()


def named_rule(problem: Problem, name: str) -> Rule:
    model = problem.stepped_model

    def uniform(states: np.ndarray) -> np.ndarray:
        masks = look_at(model, states)[1]
        return masks / masks.sum(axis=1, keepdims=True)

    rules = {**model.rules(), "random": uniform}
    rule = rules.get(name) or _variants(model).get(name)
    if rule is None:
        raise unknown(f"rule for {problem.env_id}:", name, rules)
    return rule


def _has_slot_axis(problem: Problem, table: Any, num_states: int) -> bool:
    """Whether an array has a table for each slot."""
    try:
        table = np.asarray(table)
    except ValueError:
        return False
    horizon, as_probabilities = problem.criterion.horizon, (num_states, problem.model.num_actions)
    if table.shape == as_probabilities:
        if table.shape != (horizon, num_states) or table.dtype.kind == "f":
            return False
        if (table.sum(axis=1) == 1).all():
            raise FreshmaError(
                f"A table of shape {table.shape} may hold an action for each slot and state, or probabilities for each "
                "state. Give probabilities as floats, and actions by slot as np.eye(num_actions)[table]."
            )
    elif table.shape[1:2] != (num_states,):
        return False
    if len(table) != horizon:
        raise FreshmaError(
            f"The policy has shape {table.shape}. As a table for each slot it needs horizon={len(table)}. Otherwise it "
            f"must give {num_states:,} integer actions, or a {as_probabilities} array of probabilities."
        )
    return True


def given_table(problem: Problem, policy: Any) -> TablePolicy | None:
    """The policy as a table in this problem's numbering, if it is a table at all."""
    if is_own(policy) and isinstance(getattr(policy, "policy", None), TablePolicy):
        policy = policy.policy
    if not isinstance(policy, TablePolicy | np.ndarray | list | tuple):
        return None
    if problem.as_receiver:
        raise FreshmaError("A table needs the whole state, so it does not fit observation='receiver'.")
    if isinstance(policy, ProductPolicy):
        return policy
    space, num_actions = space_of(problem), problem.model.num_actions
    if isinstance(policy, HorizonPolicy):
        return HorizonPolicy(problem, space.states, policy.table_on(space)[: problem.criterion.horizon])
    if isinstance(policy, TablePolicy):
        return TablePolicy(problem, space.states, policy.table_on(space))
    if _has_slot_axis(problem, policy, space.num_states):
        return HorizonPolicy(problem, space.states, checked_tables(np.asarray(policy), space.num_states, num_actions))
    return TablePolicy(problem, space.states, checked_table(policy, space.num_states, num_actions))
