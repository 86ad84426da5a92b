"""Take one policy for all nodes, or one for each agent's name, and turn it into tables or into actors.

Each distinct pair of a policy and a kind of node goes through `adapt` once, on a model of what that node sees.
"""

import contextlib
import copy
import dataclasses
import random
import re
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.models.networks.decentralised import Decentralised, LocalStates, Sending, grouped, in_agents_order
from freshma_env.models.networks.node_view import NodeView
from freshma_env.models.networks.random_access import RandomAccess
from freshma_env.node_vector import check_observation
from freshma_env.problem import Problem, problem_of
from freshma_env.stepping.observability import Observations
from freshma_env.warning import warn
from freshma_env.wrapping import has_base, is_factory
from freshma_planners.access.local_policy import LocalPolicy
from freshma_planners.access.rules import aloha_table, is_aloha
from freshma_planners.evaluation.result import READS_HIDDEN_STATE
from freshma_planners.foreign.copying import Snapshot, is_library_object
from freshma_planners.foreign.isolation import PolicyCopier, cannot_be_copied
from freshma_planners.foreign.shortcuts import IndependentCopies, as_table, for_many_copies
from freshma_planners.foreign.wrapped_policy import WrappedPolicy, adapt, is_agent
from freshma_planners.foreign.wrappers import Wrappers
from freshma_planners.kernel import space_of
from freshma_planners.policies.policy import Inputs, Policy, is_own
from freshma_planners.policies.table_policy import TablePolicy

_RULES = "aloha:p, threshold-aloha:k,p and random"


@dataclasses.dataclass(frozen=True)
class Part:
    """Some nodes that look alike, and their policy: a `table`, or else `new_actor(copies)`."""

    nodes: list[int]
    local: LocalStates
    features: np.ndarray
    """What the policy is shown in each local state."""
    table: np.ndarray | None = None
    new_actor: Callable[[int], Policy] | None = None
    takes_many_networks: bool = True
    notes: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class LocalPolicies:
    """What `adapt_locally` returns. `policy` is the object as it was given."""

    problem: Problem
    policy: Any
    parts: list[Part]
    deterministic: bool = True
    vectorized: bool = False
    audits: dict[tuple[int, LocalStates], WrappedPolicy] = dataclasses.field(default_factory=dict)
    """For the `id` of each of a user's objects, and each kind of node that it acts for."""

    @property
    def given(self) -> Any:
        return self.policy

    def refreshed(self) -> "LocalPolicies":
        """With the user's objects as they are now, such as after more training. The audits so far still count."""
        policies, parts = _for_each_node(network_of(self.problem), self.policy), list[Part]()
        for nodes in grouped(each if isinstance(each, str) else id(each) for each in policies).values():
            parts += _parts_of(self, nodes, policies[nodes[0]])
        return dataclasses.replace(self, parts=parts)

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(note for part in self.parts for note in part.notes))

    @property
    def sending(self) -> Sending | None:
        """The tables, unless some policy has memory or draws its own random numbers."""
        tables = {node: part.table for part in self.parts for node in part.nodes if part.table is not None}
        return [tables[node] for node in sorted(tables)] if all(p.table is not None for p in self.parts) else None

    @classmethod
    def of_tables(cls, problem: Problem, sending: Sending) -> "LocalPolicies":
        local_states = network_of(problem).local_states
        parts = [
            Part(nodes, local, local.features, sending[nodes[0]])
            for (local, _), nodes in grouped(zip(local_states, map(id, sending), strict=True)).items()
        ]
        return cls(problem, None, parts)


def network_of(problem: Problem) -> Decentralised:
    assert isinstance(problem.model, Decentralised)
    return problem.model


def is_for_each_agent(policies: Any) -> bool:
    """Whether a dict names agents, and not the rows of a comparison."""
    return isinstance(policies, Mapping) and any(re.fullmatch(r"node_\d+", str(name)) for name in policies)


def masks_of(can_send: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(can_send), bool), can_send])


def _sending_of(answers: np.ndarray, local: LocalStates) -> np.ndarray:
    return (answers if answers.ndim == 1 else answers[:, 1]).astype(float) * local.can_send


def _is_generator(part: Any) -> bool:
    return isinstance(part, random.Random | np.random.RandomState) or has_base(part, "Generator", "BitGenerator")


class _NodeCopier(PolicyCopier):
    """Each node gets a memory of its own, also if that is in what a function has captured.

    The copies share their random generators. With equal ones, all nodes would make the same draws and collide.
    """

    def __init__(self, policy: Any) -> None:
        def is_shared(part: Any) -> bool:
            return is_library_object(part) or cannot_be_copied(part) or has_base(part, "VecEnv", "ParallelEnv")

        super().__init__(None, None, Wrappers())
        self._policy, self._snapshot = policy, None
        # `adapt` warns of a policy that cannot be copied.
        with contextlib.suppress(Exception):
            first = Snapshot(policy, is_shared).copy({})
            self._snapshot = Snapshot(first, lambda part: is_shared(part) or _is_generator(part))


def _audited(whole: LocalPolicies, node: int, local: LocalStates, policy: Any) -> WrappedPolicy:
    if (wrapped := whole.audits.get((id(policy), local))) is not None:
        wrapped.refresh()
        return wrapped
    view, name = NodeView.of(local.features, local.can_send, local.successors), f"the observation of node_{node}"
    # `adapt` would compare the agent's own problem with the view.
    shown = types.SimpleNamespace(predict=policy.predict) if hasattr(policy, "problem") and is_agent(policy) else policy
    deterministic = whole.deterministic or not is_agent(policy)
    wrapped = adapt(Problem(name, name, view), shown, whole.vectorized, deterministic=deterministic)
    whole.audits[id(policy), local] = wrapped
    return wrapped


def _foreign_part(nodes: list[int], local: LocalStates, wrapped: WrappedPolicy, copier: PolicyCopier) -> Part:
    if (answers := as_table(wrapped)) is not None:
        table = _sending_of(answers[np.argsort(space_of(wrapped.problem).states[:, 0])], local)
        return Part(nodes, local, local.features, table, notes=tuple(wrapped.notes))
    if wrapped.wrappers.acting:
        raise FreshmaError(
            "This agent acts through the wrappers of its training, and has no table. Local policies are not run "
            "through wrappers, so pass a function that does what they do."
        )
    takes_many_networks, for_nodes = for_many_copies(wrapped) is not None, copy.copy(wrapped)
    for_nodes.copier = copier

    def new_actor(copies: int) -> Policy:
        return IndependentCopies(for_nodes, copies)

    return Part(nodes, local, local.features, None, new_actor, takes_many_networks, tuple(wrapped.notes))


def _own_part(nodes: list[int], local: LocalStates, policy: Policy, features: np.ndarray, deterministic: bool) -> Part:
    if policy.has_memory:
        note = "It is simulated, since it has a memory."
        return Part(nodes, local, features, None, lambda _: policy, notes=(note,))
    inputs = Inputs(features, masks_of(local.can_send), np.ones(len(local), bool), deterministic)
    return Part(nodes, local, features, _sending_of(policy.act(inputs, None)[0], local))


def _check_fit(policy: Any, problem: Problem, node: int) -> None:
    """A local policy fits any network with such a node."""
    made_for, network = network_of(policy.problem), network_of(problem)
    known = [policy.local_states] if isinstance(policy, LocalPolicy) else dict.fromkeys(made_for.local_states)
    here = network.local_states[node]
    if not any((each.fields, each.feature_names) == (here.fields, here.feature_names) for each in known):
        own = next(iter(known))
        raise FreshmaError(
            f"This policy does not fit node_{node}: it was made for the features {list(own.feature_names)} and the "
            f"caps {dict(own.fields)}, and here they are {list(here.feature_names)} and {dict(here.fields)}."
        )


def _single_node_part(problem: Problem, nodes: list[int], policy: Any, deterministic: bool) -> Part:
    """A rule, a table or an agent of the node on its own. It ignores what the node hears."""
    network = problem.model
    if not isinstance(network, RandomAccess):
        what = f"Unknown rule {policy!r}" if isinstance(policy, str) else "This table or policy is not for these nodes"
        raise FreshmaError(f"{what}. Pass a function of a node's observation, or one of the rules {_RULES}.")
    node, local = network.nodes[nodes[0]], network.local_states[nodes[0]]
    if isinstance(policy, str) and policy not in node.rules() and policy not in node.rule_variants():
        raise FreshmaError(f"Unknown rule {policy!r}. Random access has {_RULES}, and the rules of its nodes.")
    wrapped = adapt(problem_of(node), policy, deterministic=deterministic)
    if wrapped.rule is None:
        if wrapped.problem.observation != "features" or wrapped.own is None:
            raise FreshmaError("This policy does not act on a node's features. Pass a function that does.")
        features = np.ascontiguousarray(local.features[:, : len(node.feature_names())])
        return _own_part(nodes, local, wrapped.own, features, deterministic)
    states = np.ascontiguousarray(local.states[:, : len(node.fields())])
    answers = wrapped.rule.in_states(states) if isinstance(wrapped.rule, TablePolicy) else wrapped.rule(states)
    table = _sending_of(np.asarray(answers), local)
    is_fair = Observations(local.features, local.can_send[:, None]).decides(table)
    return Part(nodes, local, local.features, table, notes=() if is_fair else (READS_HIDDEN_STATE,))


def _is_of_single_node(policy: Any) -> bool:
    if isinstance(policy, str):
        return not is_aloha(policy) and policy != "random"
    made_for = getattr(policy, "problem", None)
    if isinstance(made_for, Problem):
        return not isinstance(made_for.model, Decentralised)
    return isinstance(policy, np.ndarray | list | tuple)


def _parts_of(whole: LocalPolicies, nodes: list[int], policy: Any) -> Iterator[Part]:
    problem, network = whole.problem, network_of(whole.problem)
    deterministic = whole.deterministic or not is_agent(policy)
    if _is_of_single_node(policy):
        kinds = network.senders if isinstance(network, RandomAccess) else network.local_states
        for places in grouped(kinds[node] for node in nodes).values():
            yield _single_node_part(problem, [nodes[place] for place in places], policy, deterministic)
        return
    knows_its_network = isinstance(getattr(policy, "problem", None), Problem)
    # Before any audit, which calls a function itself.
    copier = None if isinstance(policy, str) or is_own(policy) else _NodeCopier(policy)
    for local, places in grouped(network.local_states[node] for node in nodes).items():
        own = [nodes[place] for place in places]
        if knows_its_network:
            _check_fit(policy, problem, own[0])
        if isinstance(policy, str):
            yield Part(own, local, local.features, aloha_table(local, "aloha:0.5" if policy == "random" else policy))
        elif copier is None:
            width = len(policy.problem.model.feature_names()) if not isinstance(policy, LocalPolicy) else 0
            features = np.pad(local.features, ((0, 0), (0, max(width - local.features.shape[1], 0))))
            yield _own_part(own, local, policy, features, deterministic)
        else:
            yield _foreign_part(own, local, _audited(whole, own[0], local, policy), copier)
    if knows_its_network and policy.problem.model != network:
        warn(f"This policy was made for another network, {policy.problem.model!r}.")


def _refuse_wrappers(env: Any, through_wrappers: bool | None) -> None:
    if through_wrappers not in (None, True, False):
        raise FreshmaError(f"through_wrappers={through_wrappers!r} is not allowed: it must be True, False or None.")
    env = env() if is_factory(env) else env
    if through_wrappers is not False and getattr(env, "unwrapped", env) is not env:
        raise FreshmaError(
            f"Local policies are not scored through wrappers, such as this {type(env).__name__}. Do what it does "
            "inside the policy, and pass env.unwrapped. If it changes no observation and no action, that is enough."
        )


def _for_each_node(network: Decentralised, policy: Any) -> list[Any]:
    if not (callable(policy) or is_agent(policy)) and isinstance(getattr(policy, "policy", None), Policy | Mapping):
        policy = policy.policy  # Of a bracket or an explanation.
    if isinstance(policy, Mapping):
        return in_agents_order(policy, network.agent_names, "policy")
    if isinstance(policy, list | tuple) and any(isinstance(p, str) or callable(p) or is_agent(p) for p in policy):
        raise FreshmaError("To give each node its own policy, pass a dict, such as {'node_0': ..., 'node_1': ...}.")
    return [policy] * network.num_nodes


def adapt_locally(
    problem: Problem,
    policy: Any,
    vectorized: bool = False,
    *,
    env: Any = None,
    through_wrappers: bool | None = None,
    deterministic: bool = True,
) -> LocalPolicies:
    """As `adapt`, for nodes that decide alone. What it returns passes through it unchanged."""
    if isinstance(policy, LocalPolicies):
        return policy
    check_observation(problem)
    _refuse_wrappers(env, through_wrappers)
    if not deterministic and not any(map(is_agent, _for_each_node(network_of(problem), policy))):
        raise FreshmaError("deterministic=False is for trained agents. A callable can return its probabilities.")
    return LocalPolicies(problem, policy, [], deterministic, vectorized).refreshed()
