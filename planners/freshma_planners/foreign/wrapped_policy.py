"""Whatever a user passes as a policy, together with the wrappers that it acts through."""

import contextlib
import functools
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from freshma_env.errors import FreshmaError, FreshmaWarning, unknown
from freshma_env.modeling.model import Model, Rule
from freshma_env.problem import Problem
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observations import Observer
from freshma_env.wrapping import is_factory, is_library_object
from freshma_planners.foreign.adapters import (
    Adapter,
    CallAdapter,
    Convention,
    DistributionAdapter,
    RuleAdapter,
    StateFunction,
    is_module,
)
from freshma_planners.foreign.isolation import EnvGuard, PolicyCopier, seeded_global_generators
from freshma_planners.foreign.loop import Loop, RecordingBatch, Step, record_step
from freshma_planners.foreign.wrapped_envs import WrappedEnvs
from freshma_planners.foreign.wrappers import Wrappers, warn_of_skipped, wrappers_for
from freshma_planners.kernel import space_of
from freshma_planners.policies.storage import check_fit
from freshma_planners.policies.table_policy import TablePolicy, checked_table

CHECKED_STEPS = 3000
# A wrapper that is built for thousands of copies steps them all, however few are watched.
_MOST_CHECKED_COPY_STEPS = 256 * CHECKED_STEPS
_UNRECORDED_STEPS = 64


@functools.lru_cache(maxsize=1)
def _variants(model: Model) -> dict[str, Rule]:
    return model.rule_variants()


def _named_rule(problem: Problem, name: str) -> StateFunction:
    model = problem.stepped_model

    def uniform(states: np.ndarray) -> np.ndarray:
        masks = look_at(model, states)[1]
        return masks / masks.sum(axis=1, keepdims=True)

    rules = {**model.rules(), "random": uniform}
    rule = rules.get(name) or _variants(model).get(name)
    if rule is None:
        raise unknown(f"rule for {problem.env_id}:", name, rules)
    return rule


def _given_table(problem: Problem, policy: Any) -> TablePolicy | None:
    """The policy as a table in this problem's numbering, if it is a table at all."""
    if is_library_object(policy) and isinstance(getattr(policy, "policy", None), TablePolicy):
        policy = policy.policy
    if not isinstance(policy, TablePolicy | np.ndarray | list | tuple):
        return None
    if problem.as_receiver:
        raise FreshmaError("A table needs the whole state, so it does not fit observation='receiver'.")
    space = space_of(problem)
    if isinstance(policy, TablePolicy):
        return TablePolicy(problem, space.states, policy.table_on(space))
    return TablePolicy(problem, space.states, checked_table(policy, space.num_states, problem.model.num_actions))


def _outline(space: spaces.Space) -> Any:
    """What two spaces must share for a network to fit both."""
    if isinstance(space, spaces.Dict):
        return {key: _outline(part) for key, part in space.items()}
    return space.shape, np.asarray(getattr(space, "n", getattr(space, "nvec", -1))).tolist()


def _check_spaces(agent: Any, envs: WrappedEnvs, env_id: str) -> None:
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
            warnings.warn(message, FreshmaWarning, stacklevel=5)


def _unknown_shape(policy: Any, reason: str) -> FreshmaError:
    names = [name for name in dir(type(policy)) if "action" in name or name in ("act", "predict")]
    method = next((name for name in names if name[0] != "_" and callable(getattr(type(policy), name))), "act")
    return FreshmaError(
        f"{reason} Pass a function from one observation to its action, or to the actions' probabilities, such as "
        f"lambda observation: agent.{method}(observation). Convert the observation and pick the action inside it."
    )


class PlainRun(NamedTuple):
    """The steps of a plain loop from the empty state, with the model's random stream starting at 0."""

    convention: Convention
    loop: Loop
    steps: list[Step]


class WrappedPolicy:
    """It makes loops that run copies of the policy and of its wrappers."""

    plain: PlainRun
    """What every shortcut is checked against, unless the policy `is_built_in`."""

    def __init__(
        self, problem: Problem, policy: Any, env: Any, wrappers: Wrappers, vectorized: bool, deterministic: bool
    ) -> None:
        self.problem, self.policy, self.wrappers, self.deterministic = problem, policy, wrappers, deterministic
        self.notes: list[str] = []
        self.model_actions = spaces.Discrete(problem.stepped_model.num_actions)
        self.table = _given_table(problem, policy)
        self.rule = _named_rule(problem, policy) if isinstance(policy, str) else self.table and self.table.in_states
        """The policy itself, if it reads the state."""
        self.guard, self._vectorized, self._observer = EnvGuard(env), vectorized, Observer(problem)
        if not (self.rule or callable(policy) or hasattr(policy, "predict")):
            kinds = "a rule's name, a table, a callable or a trained agent"
            raise _unknown_shape(policy, f"A policy is {kinds}, not a {type(policy).__name__}.")
        self.copier = PolicyCopier(self.rule or policy, env, Wrappers() if self.rule else wrappers)

    @property
    def is_built_in(self) -> bool:
        """Whether it is a rule, a table or one of freshma's agents, and meets no wrapper. Those need no check."""
        return not self.wrappers.acting and bool(self.rule or is_library_object(self.policy))

    @contextlib.contextmanager
    def running(self, seed: int = 0) -> Iterator[None]:
        """The user's code runs only inside this."""
        with self.guard.active(), seeded_global_generators(seed):
            yield

    def observe(self, states: np.ndarray) -> np.ndarray:
        """The observations before any wrapper."""
        return self._observer(states, look_at(self.problem.stepped_model, states)[0])

    def adapter(self, convention: Convention, envs: WrappedEnvs | None = None) -> Adapter:
        if self.rule:
            return RuleAdapter(self.rule, self.observe if self.wrappers.acting else None, self.table)
        policy = self.copier.copy(envs.copy_of_layer if envs else {})
        if convention.shape == "batch" and not self.deterministic and DistributionAdapter.fits(policy):
            return DistributionAdapter(policy)
        return CallAdapter(policy, convention, self.deterministic, self.guard)

    def loop(self, convention: Convention, new_batch: Callable[[int], Any], copies: int = 1, seed: int = 0) -> Loop:
        envs = WrappedEnvs(self.problem, self.wrappers, new_batch, copies, seed)
        return Loop(envs, self.adapter(convention, envs), seed)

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
            batch.states[:], batch.streams[:] = 0, 0
        loop.reset()
        steps = min(CHECKED_STEPS, max(_MOST_CHECKED_COPY_STEPS // (self.wrappers.fixed_size or 1), 256))
        return PlainRun(convention, loop, [record_step(loop) for _ in range(steps)])

    def run_plain_loop(self) -> None:
        """Set `plain`, with the first convention that works."""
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


def wrap_policy(
    problem: Problem,
    policy: Any,
    vectorized: bool = False,
    *,
    env: Any = None,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
) -> WrappedPolicy:
    """Check a policy, and choose its wrappers. `env` is what the user passed as the environment."""
    if isinstance(policy, WrappedPolicy):
        return policy
    if is_own := isinstance(getattr(policy, "problem", None), Problem):
        check_fit(policy.problem, problem)
        problem = problem.observed_as(policy.problem.observation)
    predicts = is_agent(policy)
    if not (predicts or deterministic):
        raise FreshmaError("deterministic=False is for trained agents. A callable can return its probabilities.")
    if not deterministic and getattr(policy, "use_sde", False):
        raise FreshmaError(
            "With gSDE, predict reuses one draw of the noise, and freshma cannot know how often you draw it again. "
            "To draw it in every step, pass through_wrappers=True and the policy "
            "lambda observation: (model.policy.reset_noise(), model.predict(observation)[0])[1]."
        )
    if through_wrappers not in (None, True, False):
        raise FreshmaError(f"through_wrappers={through_wrappers!r} is not allowed: it must be True, False or None.")

    wrappers, notes = Wrappers(), list[str]()
    by_default = not is_own and (predicts or (callable(policy) and is_factory(env)))
    if through_wrappers or (through_wrappers is None and by_default):
        wrappers, notes = wrappers_for(env, policy, confirmed=bool(through_wrappers))
    elif through_wrappers is None:
        warn_of_skipped(
            env,
            "this policy gets the bare observation, and its action is taken as it is. "
            "Pass through_wrappers=True to apply them, or False if that is meant.",
        )
    wrapped = WrappedPolicy(problem, policy, env, wrappers, vectorized, deterministic)
    wrapped.notes += notes
    if not wrapped.is_built_in:
        new_batch = functools.partial(RecordingBatch, problem.stepped_model)
        _check_spaces(policy, WrappedEnvs(problem, wrappers, new_batch, 1), problem.env_id)
        wrapped.run_plain_loop()
    return wrapped
