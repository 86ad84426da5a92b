"""Which of a user's wrappers a policy acts through, and what kind they are."""

import dataclasses
import warnings
from collections import Counter
from typing import Any

import gymnasium
import numpy as np
from gymnasium import vector

from freshma_env.errors import FreshmaWarning
from freshma_env.wrapping import layers_of, library_name, only_watches, wrappers_of_copy

_PLAIN_BASES = (
    *(gymnasium.Wrapper, gymnasium.ObservationWrapper, gymnasium.ActionWrapper, gymnasium.RewardWrapper),
    *(vector.VectorWrapper, vector.VectorObservationWrapper, vector.VectorActionWrapper, vector.VectorRewardWrapper),
)
_WITHOUT_MEMORY = ("VecNormalize", "NormalizeObservation", "VecTransposeImage", "VecExtractDictObs")
_READING_THE_CLOCK = (None, "TimeAwareObservation", "TimeFeatureWrapper")


def _is_plain(wrapper: Any) -> bool:
    """Whether it only maps observations, actions, rewards or masks, and leaves `step` and `reset` to its base."""
    if library_name(wrapper) and isinstance(wrapper, vector.VectorObservationWrapper):
        return True
    own = [getattr(type(wrapper), name, None) for name in ("step", "reset")]
    return any(own == [base.step, base.reset] for base in _PLAIN_BASES)


def _acts(wrapper: Any) -> bool:
    """Whether it changes what a policy sees or does."""
    name = library_name(wrapper)
    if only_watches(wrapper) or name in ("TimeLimit", "NormalizeReward"):
        return False
    if name == "VecNormalize":
        return wrapper.norm_obs
    on_rewards = isinstance(wrapper, gymnasium.RewardWrapper | vector.VectorRewardWrapper) and _is_plain(wrapper)
    return not on_rewards or hasattr(type(wrapper), "action_masks")


def _samples_seen(wrapper: Any) -> float | None:
    """How many observations its statistics rest on, if it normalises them."""
    statistics = vars(wrapper).get("obs_rms")
    statistics = next(iter(statistics.values()), None) if isinstance(statistics, dict) else statistics
    return getattr(statistics, "count", None) if _acts(wrapper) else None


def freeze(wrapper: Any) -> None:
    """Stop a copied wrapper's statistics from learning."""
    for switch in ("training", "_update_running_mean"):
        if switch in vars(wrapper) and _samples_seen(wrapper) is not None:
            setattr(wrapper, switch, False)


@dataclasses.dataclass(frozen=True)
class Wrappers:
    """The user's own objects, outermost first. They are only ever copied, never stepped."""

    around_batch: list[Any] = dataclasses.field(default_factory=list)
    around_copy: list[Any] = dataclasses.field(default_factory=list)

    @property
    def acting(self) -> list[Any]:
        return [wrapper for wrapper in (*self.around_batch, *self.around_copy) if _acts(wrapper)]

    @property
    def names(self) -> str:
        return ", ".join(type(wrapper).__name__ for wrapper in self.acting)

    @property
    def may_be_stateless(self) -> bool:
        return all(_is_plain(wrapper) or library_name(wrapper) in _WITHOUT_MEMORY for wrapper in self.acting)

    @property
    def changes_actions(self) -> bool:
        return any(isinstance(each, gymnasium.ActionWrapper | vector.VectorActionWrapper) for each in self.acting)

    @property
    def fixed_size(self) -> int | None:
        """The number of copies, if a wrapper around the batch is built for just so many."""
        sized = (each for each in self.kept(self.around_batch) if library_name(each) != "VecNormalize")
        return next((wrapper.num_envs for wrapper in sized), None)

    @property
    def is_slow(self) -> bool:
        """Whether its work is done for each copy, or each few, and not for a large batch at once."""
        return bool(self.kept(self.around_copy)) or self.fixed_size is not None

    def kept(self, wrappers: list[Any]) -> list[Any]:
        """Those that act. A wrapper of unknown kind may read the rewards or the clock, so it keeps theirs too."""
        if any(library_name(wrapper) in _READING_THE_CLOCK for wrapper in self.acting):
            return [wrapper for wrapper in wrappers if not only_watches(wrapper)]
        return [wrapper for wrapper in wrappers if _acts(wrapper)]


def wrappers_of(env: Any) -> Wrappers:
    layers = layers_of(env)
    return Wrappers(layers.around_batch, wrappers_of_copy(layers))


def warn_of_skipped(env: Any, reason: str) -> None:
    """Name the wrappers of `env` that change observations, actions or masks, if it has any."""
    if names := wrappers_of(env).names:
        warnings.warn(f"The wrappers {names} are skipped: {reason}", FreshmaWarning, stacklevel=3)


def _kinds(wrappers: list[Any]) -> Counter[str]:
    return Counter(type(wrapper).__name__ for wrapper in wrappers if _acts(wrapper))


def _preferred(given: list[Any], own: list[Any]) -> list[Any]:
    """The environment's wrappers, unless the agent has more of them, or statistics that have seen more."""
    if _kinds(given) < _kinds(own):
        return own
    given_seen, own_seen = (max((_samples_seen(each) or 0 for each in side), default=0) for side in (given, own))
    if own_seen <= given_seen:
        return given
    message = "The environment lacks the agent's latest normalising statistics, so the agent's own wrappers are used."
    warnings.warn(message, FreshmaWarning, stacklevel=2)
    return own


def _completed(given: Wrappers, own: Wrappers) -> Wrappers:
    if _kinds(given.around_batch) <= _kinds(own.around_batch) and _kinds(given.around_copy) <= _kinds(own.around_copy):
        return Wrappers(
            _preferred(given.around_batch, own.around_batch), _preferred(given.around_copy, own.around_copy)
        )
    # The other wrappers may do the same work by hand, which must not be done twice.
    if missing := ", ".join(_kinds(own.acting) - _kinds(given.acting)):
        message = f"The agent was trained under {missing}, but acts here through {given.names} alone."
        warnings.warn(message, FreshmaWarning, stacklevel=2)
    return given


def wrappers_for(env: Any, agent: Any) -> tuple[Wrappers, list[str]]:
    """Those of `env`, completed by those that a live Stable-Baselines3 model trained under; and a note of that."""
    given = wrappers_of(env)
    chosen = _completed(given, wrappers_of(agent.get_env() if hasattr(agent, "get_env") else None))
    for wrapper in chosen.acting:
        if (seen := _samples_seen(wrapper)) is not None and seen < 2:
            warnings.warn(
                f"The statistics of {type(wrapper).__name__} have seen no data. Load those of the training.",
                FreshmaWarning,
                stacklevel=2,
            )
    borrowed = [each for each in chosen.acting if not any(each is other for other in given.acting)]
    note = f"It acts through the wrappers of its training, {Wrappers(borrowed).names}, unless through_wrappers=False."
    return chosen, [note] if borrowed else []


def warn_of_lost_statistics(agent: Any, wrappers: Wrappers, seen: gymnasium.Space) -> None:
    """A loaded model keeps its last observation and its observation space, which give its wrappers away."""
    own, last = getattr(agent, "observation_space", None), getattr(agent, "_last_obs", None)
    if not isinstance(own, gymnasium.spaces.Box) or not isinstance(seen, gymnasium.spaces.Box):
        return
    if any(_samples_seen(wrapper) is not None for wrapper in wrappers.acting):
        return
    if last is not None:
        differs = ((last < seen.low - 1e-6) | (last > seen.high + 1e-6)).any()
    else:
        # Off-policy models keep this one with or without VecNormalize.
        differs = getattr(agent, "_last_original_obs", None) is not None and not hasattr(agent, "replay_buffer")
    if differs or not (np.allclose(own.low, seen.low) and np.allclose(own.high, seen.high)):
        warnings.warn(
            "This model was trained on normalised or rescaled observations, and comes without their statistics, so "
            "this is not its true cost. Pass the environment in the same wrappers, as VecNormalize.load(path, envs).",
            FreshmaWarning,
            stacklevel=2,
        )
