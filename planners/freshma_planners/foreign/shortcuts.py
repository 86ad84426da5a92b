"""Faster ways to score a policy than its plain loop: a table of all states, batches, and many copies at once.

Each is used only after it has agreed with the plain loop, step for step.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_planners.foreign.adapters import (
    Convention,
    StateFunction,
    are_probabilities,
    checked_answers,
    is_module,
    stack_answers,
)
from freshma_planners.foreign.agreement import Disagreement, are_alike, check_agreement
from freshma_planners.foreign.loop import Loop, Step, record_step
from freshma_planners.foreign.wrapped_envs import row_of
from freshma_planners.foreign.wrapped_policy import WrappedPolicy, adapt
from freshma_planners.kernel import space_of
from freshma_planners.policies.policy import Inputs, Policy
from freshma_planners.policies.table_policy import HorizonPolicy, TablePolicy, checked_table, policy_of_tables

_STATES_AT_ONCE, _WRAPPED_STATES_AT_ONCE, _SLOW_STATES_AT_ONCE = 1 << 15, 512, 32
_DRAWN_STATES, _STEPS_FROM_EACH, _CHECKED_COPIES = 256, 4, 16
_SPOT_CHECK_STRIDE = 8
# A policy that sees the slot is asked about each state in each slot. Past these counts a simulation is quicker.
_MOST_SINGLE_ANSWERS, _MOST_BATCHED_ANSWERS = 2_000_000, 20_000_000

Result = TypeVar("Result")


def _conventions(policy: WrappedPolicy) -> list[Convention]:
    """The ways to call it that a shortcut may use: with batches, or else with single observations."""
    if policy.is_built_in:
        return [Convention("batch")]
    plain = policy.plain.convention
    may_take_batches = plain.shape != "one" or is_module(policy.policy) or hasattr(policy.policy, "predict")
    batches = [dataclasses.replace(plain, shape="batch")] if may_take_batches or policy.rule else []
    return [plain] if policy.copier.reads_wrappers else [*batches, plain]


def _first_that_agrees(
    policy: WrappedPolicy, attempt: Callable[[Convention], Any], conventions: list[Convention]
) -> tuple[Any, Convention | None, list[str]]:
    """The first result of `attempt` with its convention, or None for both; and why each one before it failed."""
    reasons: list[str] = []
    for convention in conventions:
        try:
            with policy.running():
                return attempt(convention), convention, reasons
        except Disagreement as error:
            reasons.append(str(error))
        except Exception as error:
            if policy.is_built_in or isinstance(error, Warning):
                raise
            reasons.append(f"it fails outside its own loop ({type(error).__name__}: {str(error).rstrip('.')})")
    return None, None, reasons


class _AsStateFunction:
    """The policy and its wrappers around a stub of the model, which is put into each state in turn."""

    def __init__(self, policy: WrappedPolicy, convention: Convention) -> None:
        self._policy, self._model = policy, policy.problem.stepped_model
        self._loop = functools.cache(lambda copies: policy.recording_loop(convention, copies, is_stub=True))
        self._bare_policy = None if policy.wrappers.acting else policy.as_policy(convention)
        self._width = _SLOW_STATES_AT_ONCE if policy.wrappers.is_slow else _WRAPPED_STATES_AT_ONCE

    def _in_parts(self, states: np.ndarray) -> Iterator[tuple[Loop, slice]]:
        """A loop that shows each part of the states in turn."""
        loop = self._loop(1 if len(states) == 1 or self._policy.copier.reads_wrappers else self._width)
        for start in range(0, len(states), loop.envs.size):
            part = slice(start, min(start + loop.envs.size, len(states)))
            loop.envs.set_states(states[part])
            loop.reset()
            yield loop, part

    def _passed_on(self, loop: Loop, actions: np.ndarray) -> np.ndarray:
        """What the wrappers make of these actions."""
        loop.step(np.resize(actions, (loop.envs.size, *actions.shape[1:])))
        passed = np.concatenate([batch.actions for batch in loop.envs.batches])[: len(actions)]
        return checked_table(passed, len(actions), self._model.num_actions)

    def _through_wrappers(self, loop: Loop, count: int) -> np.ndarray:
        answers = loop.ask()[:count]
        if not self._policy.wrappers.may_change_actions:
            return answers
        if not are_probabilities(answers, loop.envs.action_space):
            return self._passed_on(loop, answers)
        probabilities = np.zeros((count, self._model.num_actions))
        for action, column in enumerate(answers.T):
            loop.reset()
            probabilities[np.arange(count), self._passed_on(loop, np.full(count, action))] += column
        return probabilities

    def _bare(self, states: np.ndarray, slots: np.ndarray) -> np.ndarray:
        policy = self._policy
        assert self._bare_policy is not None
        inputs = Inputs(None, None, np.ones(len(states), bool), policy.deterministic, states)
        inputs.slots = None if policy.problem.criterion.horizon is None else slots
        if not policy.rule:
            inputs.observations = policy.observe(inputs)
            inputs.masks = look_at(self._model, states)[1] if self._bare_policy.takes_masks else None
        answers, memory = self._bare_policy.act(inputs, None)
        answers = checked_answers(answers, len(states), policy.model_actions)
        if memory is not None:
            raise Disagreement("it keeps a recurrent state")
        return answers

    def __call__(self, states: np.ndarray, slots: np.ndarray | int = 0) -> np.ndarray:
        """Wrappers show slot 0 only."""
        if self._bare_policy is None:
            parts = [self._through_wrappers(loop, part.stop - part.start) for loop, part in self._in_parts(states)]
        else:
            slots = np.broadcast_to(slots, len(states))
            pieces = (slice(start, start + _STATES_AT_ONCE) for start in range(0, len(states), _STATES_AT_ONCE))
            parts = [self._bare(states[piece], slots[piece]) for piece in pieces]
        return stack_answers(parts)

    def replay(self, steps: list[Step]) -> list[Step]:
        """What it sees and does in the states of these steps, and what the wrappers make of their actions."""
        states, actions = np.array([step.state for step in steps]), np.array([step.action for step in steps])
        if self._bare_policy is not None:
            answers = self(states, np.array([step.slot for step in steps]))
            return [dataclasses.replace(step, answers=answers[k : k + 1]) for k, step in enumerate(steps)]
        replayed = []
        for loop, part in self._in_parts(states):
            count = part.stop - part.start
            observations, answers = deepcopy([row_of(loop.observations, k) for k in range(count)]), loop.ask()
            passed = self._passed_on(loop, actions[part]) if self._policy.wrappers.may_change_actions else actions[part]
            replayed += [
                dataclasses.replace(
                    step, observation=observations[k], answers=answers[k : k + 1], model_action=passed[k]
                )
                for k, step in enumerate(steps[part])
            ]
        return replayed


def _steps_from_drawn_states(loop: Loop, states: np.ndarray) -> list[Step]:
    """A few steps of the plain loop from each of many states, which a run from the start may seldom reach."""
    steps = []
    for state in states[np.random.default_rng(0).integers(len(states), size=_DRAWN_STATES)]:
        loop.envs.batches[0].next_state = state
        steps += [record_step(loop) for _ in range(_STEPS_FROM_EACH)]
    return steps


def _checked_function(policy: WrappedPolicy, convention: Convention, steps: list[Step]) -> _AsStateFunction:
    function = _AsStateFunction(policy, convention)
    if policy.is_built_in:
        function(np.zeros((1, len(policy.problem.stepped_model.fields())), np.int32))
        return function
    if policy.plain.loop.has_memory:
        raise Disagreement("it keeps a recurrent state")
    if any(step.model_action is None for step in steps):
        raise Disagreement("a step of its wrappers is not always one step of the model")
    masks = look_at(policy.problem.stepped_model, np.array([step.state for step in steps]))[1]
    # Shuffled, since in the same order a policy with a memory would repeat itself.
    order = np.random.default_rng(0).permutation(np.flatnonzero(masks.sum(axis=1) > 1))
    if steps := [steps[place] for place in order]:
        setting = "in a batch" if convention.shape == "batch" else "when the same state comes again"
        check_agreement(policy, steps, function.replay(steps), convention, setting)
    return function


def _add_note(policy: WrappedPolicy, note: str) -> None:
    if note not in policy.notes:
        policy.notes.append(note)


def _audit(policy: WrappedPolicy, shortcut: str, attempt: Callable[[Convention], Any], otherwise: str) -> Any:
    """As `_first_that_agrees`, but it notes the outcome, and later tries only the convention that agreed."""
    if shortcut not in policy.audited:
        conventions = _conventions(policy)
    else:
        conventions = list(filter(None, [policy.audited[shortcut]]))
    found, policy.audited[shortcut], reasons = _first_that_agrees(policy, attempt, conventions)
    if reasons:
        start = otherwise if policy.audited[shortcut] is None else "It is asked about one observation at a time"
        _add_note(policy, f"{start}, since {reasons[-1]}.")
    return found


def as_state_function(policy: WrappedPolicy) -> StateFunction | None:
    """The model's actions, or their probabilities, as a function of the state; None if the state does not decide them.

    Call the result inside `policy.running`.
    """
    steps = [] if policy.is_built_in else policy.plain.steps
    attempt = functools.partial(_checked_function, policy, steps=steps)
    return _first_that_agrees(policy, attempt, _conventions(policy))[0]


def _table_in_slot(function: _AsStateFunction, space: StateSpace, slot: int) -> np.ndarray:
    # Where only one action is allowed there is nothing to ask.
    has_choice = np.diff(space.first_row) > 1
    asked = [function(space.states[has_choice], slot)] if has_choice.any() else []
    answers = stack_answers([*asked, space.row_action[space.first_row[:-1][~has_choice]].astype(np.int64)])
    table = np.empty_like(answers)
    table[has_choice], table[~has_choice] = np.split(answers, [has_choice.sum()])
    return table


def _slots_to_ask(policy: WrappedPolicy, convention: Convention, space: StateSpace) -> int:
    if not policy.sees_slot:
        return 1
    if policy.wrappers.acting:
        raise Disagreement("it sees the slot through its wrappers")
    slots = policy.problem.criterion.horizon or 1
    if slots * space.num_states > (_MOST_BATCHED_ANSWERS if convention.shape == "batch" else _MOST_SINGLE_ANSWERS):
        raise Disagreement("it sees the slot, and there are too many slots and states to ask about")
    return slots


def _tables_from(function: _AsStateFunction, space: StateSpace, slots: int) -> np.ndarray:
    """Shape (slots, states), or (slots, states, actions)."""
    tables = stack_answers([_table_in_slot(function, space, slot) for slot in range(slots)])
    return tables.reshape(slots, space.num_states, *tables.shape[1:])


def _audited_tables(policy: WrappedPolicy, convention: Convention, space: StateSpace) -> np.ndarray:
    slots = _slots_to_ask(policy, convention, space)
    if policy.is_built_in:
        return _tables_from(_AsStateFunction(policy, convention), space, slots)
    _, loop, steps = policy.plain
    is_audited = policy.audited.get("table") == convention
    steps = steps if is_audited else [*steps, *_steps_from_drawn_states(loop, space.states)]
    function = _AsStateFunction(policy, convention) if is_audited else _checked_function(policy, convention, steps)
    tables = _tables_from(function, space, slots)
    # The whole table took many more calls than the check, and in other batches.
    numbers = np.unique(space.index_of(np.array([step.state for step in steps])))
    numbers = numbers[np.diff(space.first_row)[numbers] > 1][:: _SPOT_CHECK_STRIDE if is_audited else 1]
    if len(numbers) and not are_alike(tables[0, numbers], function(space.states[numbers])):
        raise Disagreement("it acts differently when the same state comes again")
    return tables


def _is_own_with_memory(policy: WrappedPolicy) -> bool:
    """A belief policy would first be asked about thousands of states at once, with a belief for each."""
    if has_memory := bool(policy.is_built_in and policy.own and policy.own.has_memory):
        _add_note(policy, "It is simulated, since it has a memory.")
    return has_memory


def with_state_function(
    policy: WrappedPolicy, use: Callable[[StateFunction, bool], tuple[Result, np.ndarray] | None]
) -> Result | None:
    """As `table_policy_of`, where the states are not listed beforehand.

    `use` gets the function, and whether it takes batches. It returns its result and some of the states that it met,
    from which the audit goes on.
    """

    def attempt(convention: Convention) -> Result | None:
        is_trusted = policy.is_built_in or policy.audited.get("function") == convention
        if is_trusted and not policy.is_built_in:
            function = _AsStateFunction(policy, convention)
        else:
            function = _checked_function(policy, convention, [] if is_trusted else policy.plain.steps)
        if (found := use(function, convention.shape == "batch")) is None:
            return None
        if not is_trusted:
            _checked_function(policy, convention, _steps_from_drawn_states(policy.plain.loop, found[1]))
        return found[0]

    return None if _is_own_with_memory(policy) else _audit(policy, "function", attempt, "It is simulated")


def table_policy_of(policy: WrappedPolicy) -> TablePolicy | None:
    """What it does in every reachable state, and slot if that matters; None if those do not decide it."""
    if policy.is_built_in and policy.table is not None:
        return policy.table
    if _is_own_with_memory(policy):
        return None
    space = space_of(policy.problem)
    tables = _audit(policy, "table", lambda convention: _audited_tables(policy, convention, space), "It is simulated")
    return None if tables is None else policy_of_tables(policy.problem, space.states, tables)


def as_table(policy: WrappedPolicy) -> np.ndarray | None:
    """The array of `table_policy_of`, for work that needs the same table in every slot."""
    table = table_policy_of(policy)
    if isinstance(table, HorizonPolicy):
        raise FreshmaError("This policy depends on the slot, so it has no single table over the states.")
    return None if table is None else table[:]


def tabulate(problem: Problem, policy: Any, vectorized: bool = False) -> np.ndarray:
    """As `as_table`, for anything that `evaluate` takes, but a policy that has no table is refused."""
    wrapped = adapt(problem, policy, vectorized)
    if (table := as_table(wrapped)) is None:
        raise no_table(wrapped)
    return table


def no_table(policy: WrappedPolicy) -> FreshmaError:
    return FreshmaError(
        f"This policy has memory or draws random numbers, so it has no table over the states. {policy.notes[-1]}"
    )


def for_many_copies(policy: WrappedPolicy) -> Convention | None:
    """How to ask the policy if many copies run at once; None if only the plain loop gives its score.

    Half of the copies repeat the plain loop's run, on the same random numbers of the model.
    """

    def attempt(convention: Convention) -> Convention:
        if policy.is_built_in or policy.audited.get("copies") == convention:
            return convention
        if policy.copier.reads_wrappers:
            raise Disagreement("it reads its wrappers")
        steps, loop = policy.plain.steps, policy.recording_loop(convention, _CHECKED_COPIES)
        streams = np.random.default_rng(0).integers(2**64, size=(loop.envs.size, 1), dtype=np.uint64)
        streams[loop.envs.size // 2 :] = 0
        for batch, own in zip(loop.envs.batches, np.split(streams, len(loop.envs.batches)), strict=True):
            batch.streams[:] = own
        loop.restart()
        check_agreement(
            policy, steps, [record_step(loop, step.action) for step in steps], convention, "among many copies"
        )
        return convention

    return _audit(policy, "copies", attempt, "It runs in a single loop, which is slower")


class IndependentCopies(Policy):
    """An adapted policy for `copies` that share no memory, on inputs of the caller's own. Use it inside `running`."""

    def __init__(self, wrapped: WrappedPolicy, copies: int) -> None:
        self.problem, self._actions = wrapped.problem, wrapped.model_actions
        if (convention := for_many_copies(wrapped)) is not None:
            self._parts = [(wrapped.as_policy(convention), slice(None))]
        else:
            self._parts = [(wrapped.as_policy(wrapped.plain.convention), slice(k, k + 1)) for k in range(copies)]

    def act(self, inputs: Inputs, memory: list[Any] | None) -> tuple[np.ndarray, list[Any]]:
        answers, memories = [], memory or [None] * len(self._parts)
        for place, (policy, copies) in enumerate(self._parts):
            own = inputs.of_copies(copies)
            answer, memories[place] = policy.act(own, memories[place])
            answers.append(checked_answers(answer, len(own.episode_starts), self._actions))
        return stack_answers(answers), memories
