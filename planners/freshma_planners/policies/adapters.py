"""Every kind of policy that users bring, as a `Player`, a function of the state, or a table."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from freshma_env.errors import FreshmaError, unknown
from freshma_env.kernel.state_space import StateSpace
from freshma_env.modeling.model import Model, Rule
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_planners.kernel import space_of
from freshma_planners.policies import callers
from freshma_planners.policies.player import Player, stacked
from freshma_planners.policies.storage import check_fit
from freshma_planners.policies.table_policy import TablePolicy, checked_table
from freshma_planners.policies.wrappers import Wrappers, warn_of_lost_statistics, warn_of_skipped, wrappers_for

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


def _looking_up(space: StateSpace, table: np.ndarray) -> Decide:
    def look_up(states: np.ndarray) -> np.ndarray:
        numbers = space.index_of(states)
        if (numbers < 0).any():
            raise FreshmaError(f"The policy's table has no entry for the state {states[numbers < 0][0]}.")
        return table[numbers]

    return look_up


def _outline(space: spaces.Space) -> Any:
    """What two spaces must share for a network to fit both."""
    if isinstance(space, spaces.Dict):
        return {key: _outline(part) for key, part in space.items()}
    return space.shape, np.asarray(getattr(space, "n", getattr(space, "nvec", -1))).tolist()


def _check_spaces(player: Player, agent: Any) -> None:
    for name in ("observation_space", "action_space"):
        own, offered = getattr(agent, name, None), getattr(player, name)
        if isinstance(own, spaces.Space) and _outline(own) != _outline(offered):
            raise FreshmaError(
                f"The agent's {name} {own} does not fit {player.problem.env_id}, which here has {offered}. "
                "Pass an environment with the parameters and wrappers of its training."
            )
    warn_of_lost_statistics(agent, player.wrappers, player.observation_space)


def player_of(
    problem: Problem,
    policy: Any,
    vectorized: bool = False,
    *,
    env: Any = None,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
) -> Player:
    """`policy` ready to be asked. `env` is what the user passed, and may have wrappers."""
    if isinstance(policy, Player):
        return policy
    is_own = isinstance(getattr(policy, "problem", None), Problem)
    if is_own:
        check_fit(policy.problem, problem)
    table = _given_table(problem, policy)
    predicts = hasattr(policy, "predict")
    if not (predicts or deterministic):
        raise FreshmaError("deterministic=False is for trained agents. A callable can return its probabilities.")
    if through_wrappers not in (None, True, False):
        raise FreshmaError(f"through_wrappers={through_wrappers!r} is not allowed: it must be True, False or None.")

    wrappers, notes = Wrappers(), list[str]()
    if through_wrappers or (through_wrappers is None and predicts and not is_own):
        wrappers, notes = wrappers_for(env, policy)
    elif through_wrappers is None:
        warn_of_skipped(
            env,
            "this policy gets the bare observation, and its action is taken as it is. "
            "Pass through_wrappers=True to apply them, or False if that is meant.",
        )
    observed = problem.observed_as(policy.problem.observation) if is_own else problem
    player = Player(observed, policy, env, wrappers, notes)

    if table is not None:
        player.caller = callers.OfStates(_looking_up(space_of(problem), table))
        player.table = None if wrappers.acting else table
    elif isinstance(policy, str):
        player.caller = callers.OfStates(_named(problem, policy))
    elif predicts:
        _check_spaces(player, policy)
        kind = callers.Odds if not deterministic and callers.Odds.are_known(policy) else callers.Predictor
        player.caller = kind(policy, deterministic, is_own)
    elif callable(policy):
        player.caller = callers.Function(policy, vectorized, player.checked, player.mirror)
    else:
        raise FreshmaError(
            f"A policy is a rule's name, a table, a callable or a trained agent, not a {type(policy).__name__}."
        )
    return player


def table_of(player: Player) -> np.ndarray | None:
    """Its action, or its probabilities, in every reachable state; None if the state does not decide them."""
    if player.table is not None:
        return player.table
    space = space_of(player.problem)
    # Where only one action is allowed there is nothing to ask.
    has_choice = np.diff(space.first_row) > 1
    asked = space.states[has_choice]
    if not player.is_function_of_state(asked):
        return None
    parts = [player.decide(asked[start : start + _STATES_AT_ONCE]) for start in range(0, len(asked), _STATES_AT_ONCE)]
    answers = stacked([*parts, space.row_action[space.first_row[:-1][~has_choice]].astype(np.int64)])
    table = np.empty_like(answers)
    table[has_choice], table[~has_choice] = answers[: len(asked)], answers[len(asked) :]
    return table


def tabulate(problem: Problem, policy: Any, vectorized: bool = False) -> np.ndarray:
    """As `table_of`, for any policy or `Player`, but one that has no table is refused."""
    table = table_of(player_of(problem, policy, vectorized))
    if table is None:
        raise FreshmaError("This policy has memory or draws random numbers, so it has no table over the states.")
    return table


def sample_actions(answers: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Actions as they are, or one draw from each row of probabilities."""
    if answers.ndim == 1:
        return answers
    cumulative = answers.cumsum(axis=1)
    return (cumulative <= generator.random((len(answers), 1)) * cumulative[:, -1:]).sum(axis=1)
