"""A local policy in words and in a picture. It acts at random, so both give its probability of sending."""

import dataclasses
import functools
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.models.networks.decentralised import LocalStates, Sending, grouped
from freshma_env.models.networks.random_access import HEARD, HEARD_FEATURES
from freshma_env.problem import Problem
from freshma_planners.access.adapting import LocalPolicies, adapt_locally, network_of
from freshma_planners.access.bracketing import why_no_local_search
from freshma_planners.access.local_policy import policy_of_tables
from freshma_planners.access.racing import TUNING_SEED
from freshma_planners.access.scoring import evaluate_locally
from freshma_planners.analyses.lines import Line, fit_lines
from freshma_planners.brackets.bracketing import bracket
from freshma_planners.brackets.result import Bracket
from freshma_planners.evaluation.result import Evaluation, notes_on_criterion
from freshma_planners.evaluation.scoring import warn_of_result

_VISITING_NODES, _TURNS, _FEWEST_SLOTS, _MOST_LOOKS = 1024, 20, 1000, 2000
# A state that the policy avoids may be the very one in which the lines must not be wrong, such as an age's cap.
_UNVISITED_SHARE = 0.02
_LEVELS, _LINE_PENALTY, _MOST_GROUPS = 33, 1e-4, 8
_TO_BEST_FOUND = "The gap is to the best local policy that bracket finds, and not to a proven optimum."


@functools.lru_cache(maxsize=4)
def _best_found(problem: Problem) -> Bracket:
    return bracket(problem)


def _tables_of(problem: Problem, policy: Any, env: Any = None) -> Sending:
    policies = adapt_locally(problem, policy, env=env)
    if policies.sending is None:
        raise FreshmaError(
            "This policy has memory or draws random numbers, so it has no table over a node's states. "
            f"Let it return its probabilities. {' '.join(policies.notes)}"
        )
    return policies.sending


def _groups_of(problem: Problem, sending: Sending) -> dict[tuple[LocalStates, bytes], list[int]]:
    tables = {id(table): table.tobytes() for table in sending}
    return grouped(zip(network_of(problem).local_states, (tables[id(table)] for table in sending), strict=True))


def _visits(problem: Problem, sending: Sending, groups: list[list[int]]) -> list[np.ndarray]:
    """For each group of nodes, the share of the slots in each local state, from a short run."""
    network, generator = network_of(problem), np.random.default_rng(TUNING_SEED)
    batch = network.new_batch(max(_VISITING_NODES // network.num_nodes, 1), cost_only=True)
    batch.seed(generator)
    batch.restart(problem.start_state)
    run, slots = batch.runner(sending, generator), problem.criterion.horizon
    if slots is None:
        run(slots := _TURNS * network.num_nodes + _FEWEST_SLOTS)
    counts = [np.zeros(len(sending[nodes[0]])) for nodes in groups]
    for _ in range(looks := min(slots, _MOST_LOOKS)):
        numbers = batch.numbers()
        for own, nodes in zip(counts, groups, strict=True):
            np.add.at(own, numbers[:, nodes].ravel(), 1)
        run(slots // looks)
    return [own / own.sum() for own in counts]


def _in_words(probability: float) -> str:
    return {0.0: "wait", 1.0: "send"}.get(probability, f"send with probability {probability:.3g}")


def _fitted(
    local: LocalStates, table: np.ndarray, visits: np.ndarray, most: int
) -> tuple[dict[str, float], np.ndarray]:
    """The lines with their shares of the slots that offer a choice, and the table that follows them."""
    fields = dict(local.shown_fields) or {"": np.zeros(len(local))}
    if (heard := fields.pop(HEARD, None)) is not None:
        fields |= {f"last slot {name}": heard == value for value, name in enumerate(HEARD_FEATURES)}
    quantities, sends = np.column_stack(list(fields.values()))[local.can_send].astype(np.float32), table[local.can_send]
    visits = visits[local.can_send] / (visits[local.can_send].sum() or 1)
    weights = visits + _UNVISITED_SHARE / len(visits)
    # On this scale a binomial's spread is the same at any probability, so that small probabilities count too.
    angles = np.arcsin(np.sqrt(sends))
    levels = np.linspace(angles.min(), angles.max(), _LEVELS)
    losses = weights[:, None] * (angles[:, None] - levels) ** 2
    fitted, lines = np.zeros(len(sends)), {}
    for line in fit_lines(quantities, losses, most, _LINE_PENALTY * np.ptp(angles) ** 2 + 1e-15, 0)[1]:
        holds = line.holds(quantities)
        mean = float(np.average(sends[holds], weights=weights[holds]))
        fitted[holds] = probability = float(f"{mean:.3g}") if mean > 0.01 * sends.max() else 0.0
        sentence = Line(line.limits, 0).sentence(list(fields), quantities, [_in_words(probability)])
        lines[sentence] = float(visits[holds].sum())
    followed = np.zeros(len(local))
    followed[local.can_send] = fitted
    return dict(sorted(lines.items(), key=lambda line: -line[1])), followed


def _names_of(nodes: list[int]) -> str:
    return ", ".join(f"node_{node}" for node in nodes[:3]) + f" and {len(nodes) - 3} more" * (len(nodes) > 3)


def _score(problem: Problem, sending: Sending) -> Evaluation:
    return evaluate_locally(LocalPolicies.of_tables(problem, sending))


def local_explanation(problem: Problem, policy: Any, env: Any, most: int) -> dict[str, Any]:
    """The fields of an `Explanation`. Nodes with different policies get at most `most` lines each."""
    is_best, refusal = isinstance(policy, str) and policy == "optimal", why_no_local_search(problem)
    if is_best and refusal:
        raise FreshmaError(f"There is no best policy to explain here, so pass one. {refusal}")
    sending = None if is_best else _tables_of(problem, policy, env)
    best = None if refusal else _best_found(dataclasses.replace(problem, measures={}))
    sending = sending or _tables_of(problem, best)
    groups = {key: nodes for key, nodes in _groups_of(problem, sending).items() if key[0].can_send.any()}
    if not groups or len(groups) > _MOST_GROUPS:
        raise FreshmaError(
            f"The nodes follow {len(groups)} different policies, and explain takes from 1 to {_MOST_GROUPS}. "
            "Read a node's own table with to_frame(), or explain a smaller network."
        )
    lines, followed = dict[str, float](), list(sending)
    for ((local, _), nodes), visits in zip(groups.items(), _visits(problem, sending, [*groups.values()]), strict=True):
        own, table = _fitted(local, sending[nodes[0]], visits, most)
        prefix = f"{_names_of(nodes)}: " * (len(groups) > 1)
        lines |= {prefix + line: share * len(nodes) / len(sending) for line, share in own.items()}
        for node in nodes:
            followed[node] = table
    given, result = _score(problem, sending), _score(problem, followed)
    warn_of_result(problem, result, "these lines")
    notes = [*notes_on_criterion(problem.criterion)[:1], refusal or _TO_BEST_FOUND]
    if result.intervals is not None:
        low, high = result.intervals[problem.criterion.cost_name]
        notes.append(f"The costs are simulated. That of the lines has the 95% interval from {low:.5g} to {high:.5g}.")
    return {
        "lines": list(lines),
        "shares": list(lines.values()),
        "policy": policy_of_tables(problem, followed),
        "gap": None if best is None else best.gap_of(result),
        "explained_cost": given.criterion_cost,
        "converged": given.converged and result.converged,
        "notes": tuple(notes),
        **{name: getattr(result, name) for name in ("average_cost", "discounted_cost", "total_cost", "metrics")},
    }


def sending_map(problem: Problem, policy: Any, node: int = 0) -> dict[str, Any]:
    """One node's policy over the first two fields that it sees. Each cell is [x, y, its probability of sending].

    A cell's states count by their visits. Cells in which the node cannot send are left out.
    """
    sending, local = _tables_of(problem, policy), network_of(problem).local_states[node]
    blank = np.zeros(len(local), int)
    (x_name, x), (y_name, y) = [*local.shown_fields.items(), ("", blank), ("", blank)][:2]
    weights = (_visits(problem, sending, [[node]])[0] + _UNVISITED_SHARE / len(local)) * local.can_send
    cells, numbers = np.unique(np.column_stack([x, y]), axis=0, return_inverse=True)
    totals, sends = (np.bincount(numbers.ravel(), each) for each in (weights, weights * sending[node]))
    shown = zip(cells[totals > 0].tolist(), (sends[totals > 0] / totals[totals > 0]).tolist(), strict=True)
    return {"axes": [x_name, y_name], "cells": [[*cell, float(f"{probability:.3g}")] for cell, probability in shown]}
