"""Small POMDPs for the tests of brackets, and what can be computed of them directly."""

import dataclasses
import itertools

import numpy as np

import freshma
from freshma import Fading, compiled, flip

NO_CLOCK = {"seconds": 600}


@compiled
def pay(state, action, p, chance, tally):
    tally[0] += p.costs[state[0], action]
    state[1] = action


@compiled
def move(state, p, chance, tally):
    row, following, left = p.moves[state[1], state[0]], 0, 1.0
    while following < len(row) - 1 and not flip(chance, 1.0 if row[following] > left - 1e-9 else row[following] / left):
        left -= row[following]
        following += 1
    state[0], state[1] = following, 0


@compiled
def show_label(state, p, out):
    out[0] = p.labels[state[0]]


@compiled
def by_table(state, action, p):
    return p.masks[state[0], action]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tabular(freshma.Model):
    """Any POMDP, in two stages, so that one compiled class serves all the tests."""

    moves: np.ndarray
    costs: np.ndarray
    labels: np.ndarray
    masks: np.ndarray
    stages = (pay, move)
    observe = show_label
    allowed = by_table

    def fields(self):
        return {"state": len(self.costs) - 1, "action": len(self.moves) - 1}

    def action_names(self):
        return [str(action) for action in range(len(self.moves))]

    def feature_names(self):
        return ["label"]

    def rules(self):
        return {"peek": lambda states: self.costs.argmin(axis=1)[states[:, 0]]}


def tabular(moves, costs, labels=None, masks=None):
    costs = np.array(costs, float)
    labels = np.zeros(len(costs)) if labels is None else np.array(labels, float)
    masks = np.ones(costs.shape, bool) if masks is None else np.array(masks, bool)
    return Tabular(moves=np.array(moves, float), costs=costs, labels=labels, masks=masks)


def coin(right=1.0, wrong=2.0):
    return tabular(np.full((2, 2, 2), 0.5), [[right, wrong], [wrong, right]])


def channel(stay=0.9, price=5, **more):
    ends = {"good_delivery": 1, "bad_delivery": 0, "max_age": 30, "channel_seen": False}
    return Fading(stay_probability=stay, price=price, **{**ends, **more})


def holds(found, optimum, slack=1e-6):
    """The upper end is a 95% limit, so it gets its margin once more."""
    return found.lower_bound - slack <= optimum <= 2 * found.upper_bound - found.evaluation.criterion_cost + slack


def groups_of(model):
    return np.unique(np.column_stack([model.labels, model.masks]), axis=0, return_inverse=True)[1].ravel()


def controller_means(model, amounts, memory=2):
    """The mean of each state's and action's amount, under every policy that remembers one bit."""
    groups = groups_of(model)
    actions, count = len(model.moves), len(groups)
    choices = np.array(list(itertools.product(range(actions * memory), repeat=(groups.max() + 1) * memory)))
    states, bits = np.divmod(np.arange(count * memory), memory)
    action, bit = np.divmod(choices[:, groups[states] * memory + bits], memory)
    action = np.where(model.masks[states, action], action, model.masks.argmax(axis=1)[states])
    chains = model.moves[action, states][:, :, states] * (bit[:, :, None] == bits)
    limits = np.linalg.matrix_power((chains + np.eye(count * memory)) / 2, 2**16)[:, 0]
    return (limits * amounts[states, action]).sum(axis=1)
