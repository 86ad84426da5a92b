"""Keep the user's environment, policy and random generators as they were while a policy is scored."""

import contextlib
import inspect
import random
import sys
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from freshma_env.environment import ACCESS_GUARD, BatchBackedEnv
from freshma_env.errors import FreshmaError
from freshma_env.warning import warn
from freshma_env.wrapping import has_base, layers_of
from freshma_planners.foreign.copying import Snapshot, is_library_object
from freshma_planners.foreign.wrapped_envs import ContinuingBatch
from freshma_planners.foreign.wrappers import Wrappers
from freshma_planners.policies.policy import is_own

_HOW_TO_READ = "Give the policy an argument action_masks, and let a wrapper read its own self.env."


class EnvGuard:
    """A policy may read `env.action_masks()` or `env.unwrapped.state`, though only copies of `env` are stepped.

    While it is asked about one state, the environment that the user passed shows that state, to this thread alone.
    """

    def __init__(self, env: Any) -> None:
        cores = layers_of(env).cores
        self._passed = {id(each) for core in cores for each in (core, getattr(core, "batch", None))}
        self._restarted: set[int] = set()
        self.states: np.ndarray | None = None
        """Shape (1, fields), while the policy is asked about one state."""

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        token = ACCESS_GUARD.set(self)
        try:
            yield
        finally:
            ACCESS_GUARD.reset(token)

    def read(self, env: BatchBackedEnv) -> np.ndarray | None:
        if id(env) in self._passed and self.states is not None:
            return self.states
        self.step(env)
        return None

    def reset(self, env: BatchBackedEnv) -> None:
        if id(env) in self._passed:
            self.step(env)
        self._restarted.add(id(env))

    def step(self, env: BatchBackedEnv) -> None:
        if id(env) in self._passed:
            raise FreshmaError(
                "The policy or a wrapper uses the environment that you passed, which stands still while copies of it "
                f"are scored. {_HOW_TO_READ}"
            )
        if not isinstance(env.batch, ContinuingBatch) and id(env) not in self._restarted:
            self._restarted.add(id(env))
            message = f"The policy or a wrapper uses an environment that does not follow the scored one. {_HOW_TO_READ}"
            warn(message)


def cannot_be_copied(part: Any) -> bool:
    """True for a lock, a file, or an inference session of another library."""
    if isinstance(part, np.ndarray | np.generic) or inspect.isroutine(part) or inspect.iscode(part):
        return False
    if type(part).__module__ in ("threading", "queue"):
        return True
    try:
        return type(part).__name__ != "cell" and not part.__reduce_ex__(4)
    except Exception:
        return True


class PolicyCopier:
    """Makes copies of an agent or a torch module, so that its counters, generators and mode stay as they are.

    A plain function is not copied, unless it refers to one of the wrappers: it must then refer to the copy that runs.
    """

    def __init__(self, policy: Any, env: Any, wrappers: Wrappers) -> None:
        self._policy, self._snapshot, self.reads_wrappers = policy, None, False
        if is_own(policy) or (inspect.isfunction(policy) and not wrappers.acting):
            return
        layers = layers_of(env)
        wrapper_ids = {id(each) for each in (*wrappers.around_batch.wrappers, *wrappers.around_copy.wrappers)}
        layer_ids = wrapper_ids | set(map(id, (*layers.around_batch, layers.batch, *layers.around_copy, layers.core)))
        # The environment of a Stable-Baselines3 model is for training, and predict does not read it.
        training_env = policy.get_env() if hasattr(policy, "get_env") else None
        try:
            snapshot = Snapshot(
                policy, lambda part: id(part) in layer_ids or is_library_object(part) or cannot_be_copied(part)
            )
            snapshot.copy({})
        except Exception as error:
            if not inspect.isfunction(policy):
                message = f"The policy cannot be copied ({error}), so it is called itself, in its present mode."
                warn(message)
            return
        self.reads_wrappers = bool((wrapper_ids - {id(training_env)}) & set(snapshot.shared))
        self._snapshot = snapshot if self.reads_wrappers or not inspect.isfunction(policy) else None

    def copy(self, copy_of_layer: Mapping[int, Any]) -> Any:
        if self._snapshot is None:
            return self._policy
        policy = self._snapshot.copy(copy_of_layer if self.reads_wrappers else {})
        owner = getattr(policy, "__self__", policy)
        network = getattr(owner, "policy", owner) if hasattr(owner, "predict") else owner
        if has_base(network, "Module") and hasattr(network, "eval"):
            network.eval()
            for parameter in network.parameters():
                parameter.requires_grad_(False)
        return policy


@contextlib.contextmanager
def seeded_global_generators(seed: int) -> Iterator[None]:
    """Seed them, so that a sampling policy repeats; afterwards they go on where they were.

    All threads share these generators, so they are left alone while the program runs another thread.
    """
    if not all(thread.daemon or thread is threading.current_thread() for thread in threading.enumerate()):
        yield
        return
    with contextlib.ExitStack() as restoring:
        restoring.callback(random.setstate, random.getstate())
        restoring.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed % 2**32)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            restoring.callback(torch.default_generator.set_state, torch.default_generator.get_state())
            torch.default_generator.manual_seed(seed % 2**32)
        yield
