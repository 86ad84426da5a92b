"""Whether a user's policy is shown the slot, as an environment with a horizon does."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.modeling.model import Model
from freshma_env.problem import Problem, problem_of
from freshma_env.warning import warn
from freshma_planners.foreign.loop import Step
from freshma_planners.foreign.wrappers import Wrappers
from freshma_planners.policies.policy import is_own


def check_horizon(problem: Problem, longest: int | None, subject: str) -> None:
    if longest is not None and (problem.criterion.horizon or math.inf) > longest:
        raise FreshmaError(
            f"{subject} on the slot within a horizon of {longest:,}, and cannot give the "
            f"{problem.criterion.describe()}. Pass horizon={longest}."
        )


def horizons_to_show(problem: Problem, policy: Any, env: Any, wrappers: Wrappers) -> list[int | None]:
    """The horizons of the environments that the policy may be written for, the likeliest first.

    One with a horizon shows the slot. An ID or a model does not tell whether the user's own does.
    """
    horizon = problem.criterion.horizon
    if wrappers.acting and not _is_environment(env):
        # They are those of the agent's training.
        return list(dict.fromkeys([horizon, None]))
    if wrappers.acting:
        own = problem_of(env).criterion.horizon
        check_horizon(problem, own, "The wrappers get an observation that depends")
        return [own]
    if horizon is None or is_own(policy) or not (callable(policy) or hasattr(policy, "predict")):
        return [None]
    if not _is_environment(env):
        return [None, horizon] if isinstance(env, str | Model) else [horizon, None]
    own = problem_of(env).criterion.horizon
    return [own, None] if own is not None and own >= horizon else [None]


def _is_environment(env: Any) -> bool:
    return not (env is None or isinstance(env, str | Model | Problem))


def _act_alike(first: list[Step], second: list[Step]) -> bool:
    return all(np.array_equal(one.answers, other.answers) for one, other in zip(first, second, strict=True))


def warn_if_ambiguous(plain: list[Step], horizon: int | None, run: Callable[[int | None], list[Step]]) -> None:
    """Warn of a policy that took the `plain` steps without the slot, and also runs with it but acts differently."""
    with warnings.catch_warnings(action="ignore"):
        try:
            with_slot = run(horizon)
        except Exception:
            return
        # A policy with its own random numbers differs from itself too.
        if _act_alike(plain, with_slot) or not _act_alike(plain, run(None)):
            return
    warn(
        "This policy is shown the observation without the slot, and would act differently with it. To choose, pass an "
        "environment: one that was made with the horizon shows the slot, and one that was made without it does not."
    )
