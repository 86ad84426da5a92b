"""`adapt` takes whatever a user passes as a policy, and audits it together with the wrappers that it acts through."""

import contextlib
import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from freshma_env.criterion import Criterion
from freshma_env.errors import FreshmaError
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observations import Observer
from freshma_env.warning import warn
from freshma_env.wrapping import is_factory
from freshma_planners.foreign.adapters import (
    CallAdapter,
    Convention,
    DistributionAdapter,
    RuleAdapter,
    is_module,
)
from freshma_planners.foreign.isolation import EnvGuard, PolicyCopier, seeded_global_generators
from freshma_planners.foreign.loop import Loop, RecordingBatch, Step, record_step
from freshma_planners.foreign.slots import check_horizon, horizons_to_show, warn_if_ambiguous
from freshma_planners.foreign.wrapped_envs import BareEnvs, WrappedEnvs
from freshma_planners.foreign.wrappers import Wrappers, warn_of_skipped, wrappers_for
from freshma_planners.policies.given import given_table, named_rule
from freshma_planners.policies.node_ranking import rule_with_memory
from freshma_planners.policies.policy import Inputs, Policy, is_own
from freshma_planners.policies.storage import check_fit
from freshma_planners.policies.table_policy import TablePolicy

CHECKED_STEPS = 3000
# A wrapper that is built for thousands of copies steps them all, however few are watched.
_MOST_CHECKED_COPY_STEPS = 256 * CHECKED_STEPS
_UNRECORDED_STEPS = 64


def _outline(space: spaces.Space) -> Any:
    """What two spaces must share for a network to fit both."""
    if isinstance(space, spaces.Dict):
        return {key: _outline(part) for key, part in space.items()}
    return space.shape, np.asarray(getattr(space, "n", getattr(space, "nvec", -1))).tolist()


def _check_spaces(agent: Any, envs: BareEnvs | WrappedEnvs, env_id: str) -> None:
    for name in ("observation_space", "action_space"):
        own, offered = getattr(agent, name, None), getattr(envs, name)
        if isinstance(own, spaces.Space) and _outline(own) != _outline(offered):
            raise FreshmaError(
                f"The agent's {name} {own} does not fit {env_id}, which here has {offered}. "
                "Pass an environment with the parameters and wrappers of its training."
            )
        are_boxes = isinstance(own, spaces.Box) and isinstance(offered, spaces.Box)
        if are_boxes and not np.allclose([own.low, own.high], [offered.low, offered.high]):  # type: ignore[union-attr]
            message = f"The agent's {name} {own} has other limits than {offered}. Pass the wrappers of its training."
            warn(message)


def _unknown_shape(policy: Any, reason: str) -> FreshmaError:
    names = [name for name in dir(type(policy)) if "action" in name or name in ("act", "predict")]
    method = next((name for name in names if name[0] != "_" and callable(getattr(type(policy), name))), "act")
    return FreshmaError(
        f"{reason} Pass a function from one observation to its action, or to the actions' probabilities, such as "
        f"lambda observation: agent.{method}(observation). Convert the observation and pick the action inside it."
    )


class PlainRun(NamedTuple):
    """The steps of a plain loop from the start, with the model's random stream starting at 0."""

    convention: Convention
    loop: Loop
    steps: list[Step]


class WrappedPolicy:
    """It makes a `Policy` of the user's object, and loops that run copies of it and of its wrappers.

    Attributes:
        given: The object as it was given.
        policy: What that stands for: itself, the policy of a result, or that of a rule with a memory.
        shown: The problem of the environments that it acts in. They show the slot if this one has a horizon.
        table: The policy itself, if it is a table.
        rule: The policy itself, if it reads the state.
        own: The policy itself, if it is any other `Policy`.
        plain: What every shortcut is checked against, unless the policy `is_built_in`.
        audited: For each shortcut that has been checked, the way to call the policy, or None if it disagreed.
    """

    given: Any
    plain: PlainRun

    def __init__(
        self,
        problem: Problem,
        policy: Any,
        env: Any,
        wrappers: Wrappers,
        vectorized: bool,
        deterministic: bool,
        shown_horizon: int | None,
    ) -> None:
        self.problem, self.policy, self.wrappers, self.deterministic = problem, policy, wrappers, deterministic
        self.shown = dataclasses.replace(problem, criterion=Criterion(horizon=shown_horizon))
        self.notes: list[str] = []
        self.audited: dict[str, Convention | None] = {}
        self.model_actions = spaces.Discrete(problem.stepped_model.num_actions)
        self.guard, self._env, self._vectorized, self._observer = EnvGuard(env), env, vectorized, Observer(self.shown)
        self.refresh()

    def refresh(self) -> None:
        """Take the user's object as it is now, such as after more training. The audits so far still count."""
        problem, policy = self.problem, self.policy
        self.table = given_table(problem, policy)
        self.rule = named_rule(problem, policy) if isinstance(policy, str) else self.table
        self.own: Policy | None = policy if is_own(policy) and not self.rule else None
        if not (self.rule or callable(policy) or hasattr(policy, "predict")):
            kinds = "a rule's name, a table, a callable or a trained agent"
            raise _unknown_shape(policy, f"A policy is {kinds}, not a {type(policy).__name__}.")
        self.copier = PolicyCopier(self.rule or policy, self._env, Wrappers() if self.rule else self.wrappers)

    @property
    def is_built_in(self) -> bool:
        """Whether it is a rule, a table or another of freshma's policies, and meets no wrapper. Those need no audit."""
        return not self.wrappers.acting and bool(self.rule or self.own)

    @property
    def sees_slot(self) -> bool:
        """Whether its action in a state may depend on the slot."""
        if self.rule or self.own:
            return (self.table or self.own or Policy).depends_on_slot
        return self.shown.criterion.horizon is not None

    @contextlib.contextmanager
    def running(self, seed: int = 0) -> Iterator[None]:
        """The user's code runs only inside this."""
        with self.guard.active(), seeded_global_generators(seed):
            yield

    def observe(self, inputs: Inputs) -> np.ndarray:
        """What the states of these inputs show before any wrapper."""
        assert inputs.states is not None
        observations = self._observer(inputs.states, look_at(self.problem.stepped_model, inputs.states)[0])
        return self._observer.with_slot(observations, 0 if inputs.slots is None else inputs.slots)

    def as_policy(self, convention: Convention, copy_of_layer: Mapping[int, Any] | None = None) -> Policy:
        """A new copy. `copy_of_layer` is that of the environments which it is to act in."""
        if self.rule:
            return RuleAdapter(self.problem, self.rule, self.observe if self.wrappers.acting else None)
        if self.own and self.is_built_in:
            return self.own
        policy = self.copier.copy(copy_of_layer or {})
        if convention.shape == "batch" and not self.deterministic and DistributionAdapter.fits(policy):
            return DistributionAdapter(self.shown, policy)
        return CallAdapter(self.shown, policy, convention, self.deterministic, self.guard)

    def _envs(self, new_batch: Callable[[int], Any], copies: int, seed: int = 0) -> BareEnvs | WrappedEnvs:
        if self.wrappers.acting:
            return WrappedEnvs(self.shown, self.wrappers, new_batch, copies, seed)
        return BareEnvs(self.shown, new_batch(copies))

    def loop(self, convention: Convention, new_batch: Callable[[int], Any], copies: int = 1, seed: int = 0) -> Loop:
        envs = self._envs(new_batch, copies, seed)
        policy = self.as_policy(convention, envs.copy_of_layer)
        checks = policy is not self.own
        return Loop(self.problem, envs, policy, seed, deterministic=self.deterministic, checks_answers=checks)

    def recording_loop(self, convention: Convention, copies: int = 1, is_stub: bool = False) -> Loop:
        new_batch = functools.partial(RecordingBatch, self.problem.stepped_model, is_stub=is_stub)
        return self.loop(convention, new_batch, copies)

    def _conventions(self) -> list[Convention]:
        """The ways in which a user's loop may call it, the likeliest first."""
        shapes: list[Any] = ["batch of one"] if self._vectorized else ["one", "batch of one"]
        is_network = is_module(self.policy) and not hasattr(self.policy, "predict")
        tensors = [True, False] if is_network else [False, True] if "torch" in sys.modules else [False]
        return [Convention(shape, each) for each in tensors for shape in shapes]

    def _record(self, convention: Convention) -> PlainRun:
        loop = self.recording_loop(convention)
        # A new copy of a wrapper repeats the random numbers of its own generator. These steps put this one out of
        # step with the copies that it is compared with, so that such a generator shows.
        for _ in range(_UNRECORDED_STEPS):
            record_step(loop)
        for batch in loop.envs.batches:
            batch.streams[:] = 0
        loop.restart()
        steps = min(CHECKED_STEPS, max(_MOST_CHECKED_COPY_STEPS // (self.wrappers.fixed_size or 1), 256))
        return PlainRun(convention, loop, [record_step(loop) for _ in range(steps)])

    def run_plain_loop(self) -> None:
        """Set `plain`, with the first convention that works."""
        new_batch = functools.partial(RecordingBatch, self.problem.stepped_model)
        _check_spaces(self.policy, self._envs(new_batch, 1), self.problem.env_id)
        errors = []
        for convention in self._conventions():
            try:
                with self.running():
                    self.plain = self._record(convention)
                return
            except Warning:
                raise
            except Exception as error:
                errors.append(error)
        # A TypeError often only means that the policy takes tensors.
        first = next((error for error in errors if not isinstance(error, TypeError)), errors[0])
        if inspect.isfunction(self.policy) or self.rule:
            raise first
        first = next((error for error in errors if isinstance(error, FreshmaError)), first)
        reason = f"{type(self.policy).__name__} cannot be run: {type(first).__name__}: {str(first).rstrip('.')}."
        raise _unknown_shape(self.policy, reason) from first


def is_agent(policy: Any) -> bool:
    """Whether it has Stable-Baselines3's `predict`, and may take its likeliest action or draw one."""
    return hasattr(policy, "predict") and not isinstance(policy, TablePolicy)


def _check_options(policy: Any, through_wrappers: bool | None, deterministic: bool) -> None:
    if not (deterministic or is_agent(policy)):
        raise FreshmaError("deterministic=False is for trained agents. A callable can return its probabilities.")
    if not deterministic and getattr(policy, "use_sde", False):
        raise FreshmaError(
            "With gSDE, predict reuses one draw of the noise, and freshma cannot know how often you draw it again. "
            "To draw it in every step, pass through_wrappers=True and the policy "
            "lambda observation: (model.policy.reset_noise(), model.predict(observation)[0])[1]."
        )
    if through_wrappers not in (None, True, False):
        raise FreshmaError(f"through_wrappers={through_wrappers!r} is not allowed: it must be True, False or None.")


def _chosen_wrappers(policy: Any, env: Any, through_wrappers: bool | None) -> tuple[Wrappers, list[str]]:
    knows_its_problem = isinstance(getattr(policy, "problem", None), Problem)
    by_default = not knows_its_problem and (is_agent(policy) or (callable(policy) and is_factory(env)))
    if through_wrappers or (through_wrappers is None and by_default):
        return wrappers_for(env, policy, confirmed=bool(through_wrappers))
    if through_wrappers is None:
        warn_of_skipped(
            env,
            "this policy gets the bare observation, and its action is taken as it is. "
            "Pass through_wrappers=True to apply them, or False if that is meant.",
        )
    return Wrappers(), []


def adapt(
    problem: Problem,
    policy: Any,
    vectorized: bool = False,
    *,
    env: Any = None,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
) -> WrappedPolicy:
    """Check a policy, choose its wrappers, and record its plain loop. `env` is what the user passed as that.

    What it returns passes through it unchanged, so no object is audited twice.
    """
    if isinstance(policy, WrappedPolicy):
        return policy
    given = policy
    if isinstance(policy, str):
        policy = rule_with_memory(problem, policy) or policy
    if not (callable(policy) or is_agent(policy)) and isinstance(getattr(policy, "policy", None), Policy):
        policy = policy.policy  # Of a solution, a bracket or an explanation.
    if isinstance(getattr(policy, "problem", None), Problem):
        check_fit(policy.problem, problem)
        problem = problem.observed_as(policy.problem.observation)
    if isinstance(policy, Policy) and policy.depends_on_slot:
        check_horizon(problem, policy.problem.criterion.horizon, "This policy depends")
    _check_options(policy, through_wrappers, deterministic)
    wrappers, notes = _chosen_wrappers(policy, env, through_wrappers)

    def run(shown_horizon: int | None) -> WrappedPolicy:
        wrapped = WrappedPolicy(problem, policy, env, wrappers, vectorized, deterministic, shown_horizon)
        wrapped.given, wrapped.notes = given, list(notes)
        if not wrapped.is_built_in:
            wrapped.run_plain_loop()
        return wrapped

    likeliest, *others = horizons_to_show(problem, policy, env, wrappers)
    try:
        wrapped = run(likeliest)
    except Exception as error:
        if not others or isinstance(error, Warning):
            raise
        with contextlib.suppress(Exception):
            return run(others[0])
        raise
    if others and likeliest is None:
        warn_if_ambiguous(wrapped.plain.steps, others[0], lambda horizon: run(horizon).plain.steps)
    return wrapped
