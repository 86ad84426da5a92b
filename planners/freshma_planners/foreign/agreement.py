"""Whether a shortcut's steps agree with those of the plain loop: exactly, or in distribution if the policy samples."""

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from freshma_planners.foreign.adapters import Convention, stack_answers
from freshma_planners.foreign.loop import Step
from freshma_planners.foreign.wrapped_policy import WrappedPolicy

_TOLERANCE = 1e-5
# A correct distribution fails each of its tests with a probability under 2·exp(−14).
_LOG_FALSE_ALARM = 14.0


class Disagreement(Exception):
    """Its text completes "…, since"."""


def _drawn_from(probabilities: np.ndarray, actions: np.ndarray) -> bool:
    """Whether each action, and the likeliest one, was drawn as often as expected, by Bernstein's inequality."""
    drawn = actions[:, None] == np.arange(probabilities.shape[1])
    events = np.column_stack([drawn, actions == probabilities.argmax(axis=1)])
    expected = np.column_stack([probabilities, probabilities.max(axis=1)])
    variance, third = (expected * (1 - expected)).sum(axis=0), _LOG_FALSE_ALARM / 3
    allowed = third + np.sqrt(third**2 + 2 * _LOG_FALSE_ALARM * np.maximum(variance, 0))
    return bool(probabilities[drawn].all() and (np.abs((events - expected).sum(axis=0)) <= allowed).all())


def _drawn_alike(draws: np.ndarray, actions: np.ndarray) -> bool:
    """Whether each step's action could be one more of that step's independent `draws`, shape (steps, copies).

    It must be each action as often as they are, and equal one of them as often as they equal each other.
    """
    count, values = draws.shape[1], np.union1d(draws, actions)
    counts, is_own = (draws[:, :, None] == values).sum(axis=1), actions[:, None] == values
    agreement = counts[is_own] / count - (counts * (counts - 1)).sum(axis=1) / (count * (count - 1))
    excess = np.column_stack([is_own - counts / count, agreement])
    # Where the draws are all equal the policy is not random, and an action that differs is no matter of chance.
    is_random = (counts.max(axis=1) < count).sum() > (counts[is_own] == 0).sum()
    return bool(is_random and (excess.sum(axis=0) ** 2 <= 2 * _LOG_FALSE_ALARM * (excess**2).sum(axis=0)).all())


def are_alike(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_TOLERANCE)


def check_agreement(
    policy: WrappedPolicy, plain: list[Step], shortcut: list[Step], convention: Convention, setting: str
) -> None:
    pairs = list(zip(plain, shortcut, strict=True))
    if not all(
        own.observation is other.observation or data_equivalence(own.observation, other.observation)
        for own, other in pairs
    ):
        raise Disagreement(f"its wrappers show other observations {setting}")
    if any(own.model_action != other.model_action for own, other in pairs if policy.wrappers.acting):
        raise Disagreement(f"its wrappers pass on other actions {setting}")
    own, other = (stack_answers([step.answers for step in steps]) for steps in (plain, shortcut))
    copies = len(other) // len(own)
    if not policy.deterministic and own.ndim < other.ndim:
        agrees = _drawn_from(other[copies - 1 :: copies], own)
    else:
        # Copies that are asked in turn could share a memory, which would look like chance.
        may_sample = copies > 1 and convention.shape == "batch" and own.ndim == other.ndim == 1
        agrees = are_alike(np.repeat(own, copies, axis=0), other) or (
            may_sample and _drawn_alike(other.reshape(-1, copies), own)
        )
    if not agrees:
        raise Disagreement(f"it acts differently {setting}")
