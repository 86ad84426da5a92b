"""The environment IDs. This module imports no model, so that listing them is quick."""

import dataclasses
import pkgutil
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from freshma_env.errors import FreshmaError, unknown
from freshma_env.tasks import ALL_TASKS

if TYPE_CHECKING:
    from freshma_env.modeling.model import Model


class DefaultTimeLimit(int):
    """A time limit that nobody asked for, so a horizon may replace it."""


TIME_LIMIT: int = DefaultTimeLimit(1000)
RANDOM_ACCESS = "freshma/RandomAccess-v0"


@dataclasses.dataclass(frozen=True)
class Entry:
    model: "str | type[Model]"
    summary: str
    protocol: str
    """The ID of the plain environment: the entry's own, unless it is a task."""
    presets: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def model_type(self) -> "type[Model]":
        return pkgutil.resolve_name(self.model) if isinstance(self.model, str) else self.model


ENTRIES: dict[str, Entry] = {}
_SPEC_FIELDS = ("entry_point", "vector_entry_point", "max_episode_steps", "kwargs")


def spec_of(env_id: str, source: Any) -> EnvSpec:
    """Gymnasium's recipe for the environment of `source`, which is an ID or a problem."""
    return EnvSpec(
        env_id,
        entry_point="freshma_env.environment:AccessEnv",
        vector_entry_point="freshma_env.vector:AccessVectorEnv",
        max_episode_steps=TIME_LIMIT,
        kwargs={"env_id": source},
    )


def _add(env_id: str, entry: Entry) -> None:
    if env_id in ENTRIES and entry != ENTRIES[env_id] and env_id.startswith("freshma/"):
        raise FreshmaError(f"{env_id!r} is taken. Register your protocol under a namespace of your own.")
    ENTRIES[env_id] = entry
    # Random access has many agents, so it is no Gymnasium environment.
    if entry.protocol != RANDOM_ACCESS:
        spec = spec_of(env_id, env_id)
        gymnasium.register(env_id, **{name: getattr(spec, name) for name in _SPEC_FIELDS})


def register(env_id: str, model: "str | type[Model]", summary: str = "") -> None:
    """Give a model a Gymnasium ID, which `gym.make` and all of freshma then accept.

    Args:
        env_id: The new ID, such as "mine/Queue-v0". Use a namespace of your own.
        model: A `Model` subclass, or its path as "module:Class".
        summary: A few words for `freshma list`.

    Example:
        >>> import gymnasium as gym
        >>> freshma.register("mine/Scheduler-v0", freshma.Polling)
        >>> print(gym.make("mine/Scheduler-v0", num_nodes=3).action_space)
        Discrete(3)
    """
    _add(env_id, Entry(model, summary, env_id))


def find_entry(env_id: str) -> tuple[str, Entry]:
    """The ID without any "module:" prefix, which is imported as Gymnasium does, and its entry."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            pkgutil.resolve_name(f"{module}:")
        except (ImportError, ValueError) as error:
            raise FreshmaError(f"The module in {env_id!r} cannot be imported: {error}") from None
    if name not in ENTRIES:
        full_names = {known.partition("/")[2].rpartition("-v")[0].lower(): known for known in ENTRIES}
        if name.lower() in full_names:
            raise FreshmaError(f"Unknown environment {name!r}. Did you mean {full_names[name.lower()]!r}?")
        raise unknown("environment", name, ENTRIES)
    return name, ENTRIES[name]


def id_of_class(model_type: type) -> str | None:
    """The first ID under which this very class is registered."""
    names = (model_type, f"{model_type.__module__}:{model_type.__qualname__}")
    return next((name for name, entry in ENTRIES.items() if entry.model in names and entry.protocol == name), None)


def register_built_ins() -> None:
    protocols, sources, networks = (f"freshma_env.models.{folder}." for folder in ("protocols", "sources", "networks"))
    register("freshma/XD-v0", protocols + "xd:XD", "dynamic bandwidth allocation")
    register("freshma/TD-v0", protocols + "td:TD", "time division")
    register("freshma/FD-v0", protocols + "fd:FD", "frequency division")
    register("freshma/Polling-v0", protocols + "polling:Polling", "AoII per node, polled")
    register("freshma/Aloha-v0", protocols + "aloha:Aloha", "AoII per node, Aloha with an age threshold")
    register("freshma/TreeSplitting-v0", protocols + "tree_splitting:TreeSplitting", "AoII per node, tree splitting")
    register("freshma/ARQ-v0", sources + "arq:ARQ", "one source on an erasure channel")
    register("freshma/MarkovSource-v0", sources + "markov_source:MarkovSource", "one Markov source, with AoII")
    register("freshma/Fading-v0", sources + "fading:Fading", "one source on a Gilbert-Elliott channel")
    register("freshma/Harvesting-v0", sources + "harvesting:Harvesting", "one source with a battery")
    register("freshma/Scheduling-v0", networks + "scheduling:Scheduling", "any nodes that share channels")
    register(RANDOM_ACCESS, networks + "random_access:RandomAccess", "any nodes that decide alone")
    for task in ALL_TASKS:
        _add(task.id, Entry(ENTRIES[task.protocol].model, task.summary, task.protocol, task.parameters))
