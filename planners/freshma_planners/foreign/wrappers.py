"""Which of a user's wrappers a policy acts through."""

import dataclasses
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium import vector

from freshma_env.warning import warn
from freshma_env.wrapping import Layers, in_other_processes, is_factory, layers_of
from freshma_planners.foreign.copying import library_name, only_watches, wrappers_of_copy

# None stands for a user's own wrapper, which may read anything.
_READING_THE_CLOCK = (None, "TimeAwareObservation", "TimeFeatureWrapper")
_HOW_TO_CONFIRM = (
    "If it was trained under wrappers, pass the environment in them, as in VecNormalize.load(path, envs). "
    "If it had none, pass through_wrappers=False."
)


def _only_overrides_hook(wrapper: Any, *bases: type) -> bool:
    """Whether it is one of `bases`, and leaves `step` and `reset` to that base."""
    own = [getattr(type(wrapper), name, None) for name in ("step", "reset")]
    return any(isinstance(wrapper, base) and own == [base.step, base.reset] for base in bases)  # type: ignore[attr-defined]


def _acts(wrapper: Any) -> bool:
    """Whether it may change what a policy sees or does."""
    name = library_name(wrapper)
    if only_watches(wrapper) or name in ("TimeLimit", "NormalizeReward"):
        return False
    if name == "VecNormalize":
        return wrapper.norm_obs
    on_rewards = _only_overrides_hook(wrapper, gymnasium.RewardWrapper, vector.VectorRewardWrapper)
    return not on_rewards or hasattr(type(wrapper), "action_masks")


def _may_change_actions(wrapper: Any) -> bool:
    if library_name(wrapper):
        return isinstance(wrapper, gymnasium.ActionWrapper | vector.VectorActionWrapper)
    return not _only_overrides_hook(wrapper, gymnasium.ObservationWrapper, vector.VectorObservationWrapper)


def _samples_seen(wrapper: Any) -> float | None:
    """How many observations its statistics rest on, if it normalises them."""
    statistics = vars(wrapper).get("obs_rms")
    statistics = next(iter(statistics.values()), None) if isinstance(statistics, dict) else statistics
    return getattr(statistics, "count", None) if _acts(wrapper) else None


def freeze_statistics(wrapper: Any) -> None:
    """Stop a copy of a normalising wrapper from learning."""
    for switch in ("training", "_update_running_mean"):
        if switch in vars(wrapper) and _samples_seen(wrapper) is not None:
            setattr(wrapper, switch, False)


def _names(wrappers: list[Any]) -> str:
    return ", ".join(type(wrapper).__name__ for wrapper in wrappers)


@dataclasses.dataclass(frozen=True)
class WrapperStack:
    """Nested wrappers, the outermost first. These objects are never stepped: they are copied, or made again."""

    wrappers: list[Any] = dataclasses.field(default_factory=list)
    factory: Callable[[], Any] | None = None
    """The user's function that makes a new environment with such wrappers."""

    @property
    def kinds(self) -> Counter[str]:
        return Counter(type(wrapper).__name__ for wrapper in self.wrappers if _acts(wrapper))


@dataclasses.dataclass(frozen=True)
class Wrappers:
    """The wrappers around a whole vector environment, and those around each of its copies."""

    around_batch: WrapperStack = dataclasses.field(default_factory=WrapperStack)
    around_copy: WrapperStack = dataclasses.field(default_factory=WrapperStack)

    @property
    def acting(self) -> list[Any]:
        return [each for stack in (self.around_batch, self.around_copy) for each in stack.wrappers if _acts(each)]

    @property
    def names(self) -> str:
        return _names(self.acting)

    @property
    def may_change_actions(self) -> bool:
        return any(map(_may_change_actions, self.acting))

    @property
    def fixed_size(self) -> int | None:
        """The number of copies, if a wrapper around the batch is built for just so many."""
        sized = (each for each in self.kept(self.around_batch.wrappers) if library_name(each) != "VecNormalize")
        return next((wrapper.num_envs for wrapper in sized), None)

    @property
    def is_slow(self) -> bool:
        """Whether their work is done for each copy, or each few, and not for a large batch at once."""
        return bool(self.kept(self.around_copy.wrappers)) or self.fixed_size is not None

    def kept(self, wrappers: list[Any]) -> list[Any]:
        """Those that act. A user's own wrapper may read the rewards or the time limit, so it keeps theirs too."""
        if any(library_name(wrapper) in _READING_THE_CLOCK for wrapper in self.acting):
            return [wrapper for wrapper in wrappers if not only_watches(wrapper)]
        return [wrapper for wrapper in wrappers if _acts(wrapper)]


def _wrappers_in(layers: Layers, factory: Callable[[], Any] | None = None) -> Wrappers:
    return Wrappers(WrapperStack(layers.around_batch, factory), WrapperStack(wrappers_of_copy(layers), factory))


def _warn(message: str) -> str:
    warn(message)
    return message


def wrappers_of(env: Any) -> Wrappers:
    layers = layers_of(env() if is_factory(env) else env)
    if layers.adapters:
        warn(
            f"The environment is inside {_names(layers.adapters)}, which is no wrapper of Gymnasium or "
            "Stable-Baselines3. freshma looks through it, so whatever it changes itself is left out. Pass the "
            "environment that it holds, and make any such change in a gymnasium.Wrapper."
        )
    if not is_factory(env):
        return _wrappers_in(layers)
    # A function that returns the same environment each time would have freshma step the user's own.
    makes_new_ones = not in_other_processes(layers.batch) and layers_of(env()).core is not layers.core
    return _wrappers_in(layers, env if makes_new_ones else None)


def warn_of_skipped(env: Any, reason: str) -> None:
    """Name the wrappers of `env` that change observations, actions or masks, if it has any."""
    if names := wrappers_of(env).names:
        _warn(f"The wrappers {names} are skipped: {reason}")


def _preferred(given: WrapperStack, trained: WrapperStack) -> WrapperStack:
    """The environment's wrappers, unless the agent has more of them, or statistics that have seen more."""
    if given.kinds < trained.kinds:
        return trained
    seen = [max((_samples_seen(each) or 0 for each in stack.wrappers), default=0) for stack in (given, trained)]
    if seen[1] <= seen[0]:
        return given
    _warn("The environment lacks the agent's latest normalising statistics, so the agent's own wrappers are used.")
    return trained


def _completed(given: Wrappers, trained: Wrappers) -> Wrappers:
    pairs = ((given.around_batch, trained.around_batch), (given.around_copy, trained.around_copy))
    if all(own.kinds <= other.kinds for own, other in pairs):
        return Wrappers(*(_preferred(*pair) for pair in pairs))
    # The other wrappers may do the same work by hand, which must not be done twice.
    if missing := ", ".join(kind for own, other in pairs for kind in other.kinds - own.kinds):
        _warn(f"The agent was trained under {missing}, but acts here through {given.names} alone.")
    return given


def _warn_of_risks(wrappers: Wrappers) -> None:
    for wrapper in wrappers.acting:
        if (seen := _samples_seen(wrapper)) is not None and seen < 2:
            _warn(f"The statistics of {type(wrapper).__name__} have seen no data. Load those of the training.")
    copied = (stack for stack in (wrappers.around_batch, wrappers.around_copy) if not stack.factory)
    for wrapper in (each for stack in copied for each in wrappers.kept(stack.wrappers)):
        for value in vars(wrapper).values():
            if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isfile(value)):  # noqa: PTH113
                _warn(
                    f"The wrapper {type(wrapper).__name__} holds the path {Path(value)}. If it writes there, so will "
                    "the copies that are scored. Pass a function that makes the environment, to choose where they do."
                )


def wrappers_for(env: Any, agent: Any, confirmed: bool) -> tuple[Wrappers, list[str]]:
    """Those of `env`, completed by those of a Stable-Baselines3 model's own environment; and notes for the user.

    `confirmed` means that the user has asked for the wrappers, so a doubt about them is a note and not a warning.
    """
    given, notes = wrappers_of(env), []
    chosen = given
    if hasattr(agent, "get_env"):
        training = layers_of(agent.get_env())
        chosen = _completed(given, _wrappers_in(training))
        if borrowed := [each for each in chosen.acting if not any(each is other for other in given.acting)]:
            notes.append(
                f"It acts through the wrappers of its training, {_names(borrowed)}, unless through_wrappers=False."
            )
        doubt = None
        if training.core is None:
            doubt = "A loaded model has lost its wrappers"
        elif in_other_processes(training.batch) and training.batch.closed:
            doubt = "The model's subprocesses are closed, and their wrappers are gone"
        if doubt:
            note = f"{doubt}, so it acts through {chosen.names or 'none'}. {_HOW_TO_CONFIRM}"
            notes.append(note if confirmed or given.acting else _warn(note))
        elif not chosen.acting and not confirmed:
            # After load(path, env), a model's environment need not be that of its training.
            notes.append("It acts with no wrappers, since neither this environment nor the model's own has any.")
    _warn_of_risks(chosen)
    return chosen, notes
