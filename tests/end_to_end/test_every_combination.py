"""Every function, under every criterion, on every kind of model: it is right, or it refuses by name.

The references are dense arithmetic and linear programmes on `build_kernel`'s arrays. They use none of our solvers.
"""

import dataclasses
import functools

import numpy as np
import pytest
from pytest import approx
from scipy import optimize

import freshma
from freshma_env.problem import problem_of
from freshma_planners.policies.policy import Policy
from oracles import limit_by_squaring, totals_by_induction

pytestmark = pytest.mark.usefixtures("short_simulations")


@dataclasses.dataclass(frozen=True, eq=False)
class Dense:
    """An MDP with `moves` of shape (actions, states, states), and `costs` and `usage` of shape (states, actions)."""

    moves: np.ndarray
    costs: np.ndarray
    usage: np.ndarray
    start: int
    criterion: freshma.Criterion

    def cost_of(self, tables, amounts=None):
        """Of actions or probabilities. Under a horizon there may be one table for each slot."""
        amounts, tables, size = self.costs if amounts is None else amounts, np.asarray(tables), len(self.costs)
        tables = np.eye(len(self.moves))[tables] if tables.dtype.kind in "iu" else tables
        if horizon := self.criterion.horizon:
            to_go = np.zeros(size)
            for table in np.broadcast_to(tables, (horizon, *amounts.shape))[::-1]:
                to_go = (table * (amounts + (self.moves @ to_go).T)).sum(axis=1)
            return to_go[self.start]
        chain, step_costs = np.einsum("sa,ast->st", tables, self.moves), (tables * amounts).sum(axis=1)
        if discount := self.criterion.discount:
            return np.linalg.solve(np.eye(size) - discount * chain, step_costs)[self.start]
        return limit_by_squaring(chain)[self.start] @ step_costs

    def optimum(self, limit=None):
        """By backward induction, or by the linear programme over the visits to each state and action."""
        size = len(self.costs)
        if horizon := self.criterion.horizon:
            return totals_by_induction(self.moves, self.costs, horizon)[self.start]
        leaving, entering = np.tile(np.eye(size), len(self.moves)), np.hstack(self.moves.transpose(0, 2, 1))
        first, costs, usage = np.eye(size)[self.start], self.costs.T.ravel(), self.usage.T.ravel()
        if discount := self.criterion.discount:
            return optimize.linprog(costs, A_eq=leaving - discount * entering, b_eq=first).fun
        # Hordijk and Kallenberg's programme: the long-run shares, and the visits on the way to them.
        balance, none = leaving - entering, np.zeros(len(costs))
        flows = {"A_eq": np.block([[balance, 0 * balance], [leaving, balance]]), "b_eq": np.r_[0 * first, first]}
        budget = {} if limit is None else {"A_ub": [np.r_[usage, none]], "b_ub": [limit]}
        return optimize.linprog(np.r_[costs, none], **flows, **budget).fun

    def over_beliefs(self, features):
        """The MDP of the beliefs that an observer of these features can have. Those within 1e-7 count as one."""
        looks = np.unique(features, axis=0, return_inverse=True)[1]
        beliefs, numbers, entries = [np.eye(len(looks))[self.start]], {}, []
        for number, belief in enumerate(beliefs):
            for action, ahead in enumerate(belief @ self.moves):
                for look in np.unique(looks[ahead > 0]):
                    joint = ahead * (looks == look)
                    target = numbers.setdefault((joint / joint.sum()).round(7).tobytes(), len(beliefs))
                    beliefs += [joint / joint.sum()] * (target == len(beliefs))
                    entries.append((action, number, target, joint.sum()))
        moves = np.zeros((len(self.moves), len(beliefs), len(beliefs)))
        for action, number, target, probability in entries:
            moves[action, number, target] += probability
        return Dense(moves, np.array(beliefs) @ self.costs, np.array(beliefs) @ self.usage, 0, self.criterion)


def fading(**more):
    return freshma.Fading(max_age=5, good_delivery=1, bad_delivery=0, stay_probability=0.7, price=1.5, **more)


def closed_classes():
    """State 0 gambles between a cheap cycle and a costly state, or settles. State 4 is never reached from it."""
    moves = np.zeros((2, 6, 6))
    moves[:, [1, 2, 3, 5], [2, 1, 3, 5]] = 1
    moves[0, 0, [1, 3]], moves[1, 0, 5], moves[0, 4, 3], moves[1, 4, [1, 4]] = (0.7, 0.3), 1, 1, (0.2, 0.8)
    return freshma.from_arrays(moves, costs=[[1, 2], [1, 3], [2, 1], [9, 8], [0.5, 6], [4, 3.5]])


def nodes(count, **more):
    return freshma.Scheduling([freshma.ARQ(max_age=3, delivery_probability=0.8)] * count, **more)


@dataclasses.dataclass(frozen=True, eq=False)
class Kind:
    model: freshma.Model
    start: dict
    limit: float | None = None
    """A budget on the steps with action 1."""
    options: dict = dataclasses.field(default_factory=dict)


KINDS = {
    "observed": Kind(fading(), {"age": 4, "bad_channel": 1}),
    "protocol": Kind(freshma.Polling(max_age=3, reservation=False, packet_size=1), None),
    "classes": Kind(closed_classes(), {"state": 4}),
    "hidden": Kind(fading(channel_seen=False), {"age": 4, "bad_channel": 1}),
    "budget": Kind(fading(), {"age": 4, "bad_channel": 1}, 0.45),
    "hidden budget": Kind(fading(channel_seen=False), {"age": 4, "bad_channel": 1}, 0.45),
    "nodes": Kind(nodes(2), None),
    "channels": Kind(nodes(3, channels=2), None),
    "too large": Kind(nodes(3), None, options={"max_states": 8}),
}
LOCAL = "random access"
CRITERIA = {"average": {}, "start": {}, "discount": {"discount": 0.8}, "horizon": {"horizon": 6}}


def sends(state, action):
    return action == 1


class Cell:
    """One kind of model under one criterion. All but the average begin in a start."""

    def __init__(self, kind, criterion):
        self.kind, self.model, self.limit = kind, KINDS[kind].model, KINDS[kind].limit
        self.kernel = kernel = freshma.build_kernel(self.model)
        start = KINDS[kind].start or dict(zip(kernel.fields, kernel.states[-1].tolist(), strict=True))
        self.criterion = {**CRITERIA[criterion], **({} if criterion == "average" else {"start": start})}
        first = [self.criterion.get("start", {}).get(field, 0) for field in kernel.fields]
        usage = np.tile(np.arange(kernel.num_actions) == 1, (kernel.num_states, 1))
        moves = np.array([each.toarray() for each in kernel.transitions])
        number = kernel.states.tolist().index(first)
        self.dense = Dense(moves, kernel.costs, usage, number, freshma.Criterion(**self.criterion))
        budget = {} if self.limit is None else {"budgets": {"transmissions": self.limit}}
        self.options = {**self.criterion, **budget, **KINDS[kind].options}
        self.name, self.criterion_name = self.dense.criterion.cost_name, criterion
        self.uniform = kernel.masks / kernel.masks.sum(axis=1, keepdims=True)

    @functools.cached_property
    def optimum(self):
        """Of a policy that sees the whole state."""
        return self.dense.optimum(self.limit)

    @functools.cached_property
    def reachable_optimum(self):
        return self.dense.over_beliefs(self.kernel.features).optimum(self.limit) if self.is_hidden else self.optimum

    @property
    def is_hidden(self):
        return self.kind.startswith("hidden")

    @property
    def width(self):
        """A relaxation of a few nodes is loose, and so is a scheduler's bound for nodes that decide alone."""
        return 1.0 if self.kind in ("too large", LOCAL) else 0.05

    @functools.cached_property
    def bracket(self):
        return freshma.bracket(self.model, width=self.width, **self.options)

    def cost_of_policy(self, policy):
        return self.dense.cost_of(policy)

    def rule_costs(self, best):
        """Of every rule within the budget, and so also of the `best`."""
        rules = {**self.model.rules(), **self.model.rule_variants()}
        tables = {name: rule(self.kernel.states) for name, rule in rules.items()}
        tables = {name: table if table.ndim == 2 else table.astype(int) for name, table in tables.items()}
        return {
            name: self.dense.cost_of(table)
            for name, table in tables.items()
            if self.limit is None or self.dense.cost_of(table, self.dense.usage) <= self.limit
        }

    def assert_costs(self, result, expected):
        low, high = (result.intervals or {}).get(self.name, (0, 0))
        assert getattr(result, self.name) == approx(expected, rel=1e-5, abs=high - low)
        assert high - low <= 0.15 * expected


class LocalCell(Cell):
    """Two nodes that decide alone. The reference has an action for each pair of theirs, as a controller would."""

    def __init__(self, kind, criterion):
        node, self.kind, self.limit = freshma.ARQ(max_age=2, delivery_probability=0.8), kind, None
        self.model, self.ages = freshma.RandomAccess([node] * 2), np.arange(3)
        self.options = {**CRITERIA[criterion], **({} if criterion == "average" else {"start": {"age_0": 2}})}
        waits = np.eye(3)[np.minimum(self.ages + 1, 2)]
        served = 0.2 * waits + 0.8 * np.eye(3)[1]
        moves = np.array([np.kron(waits, waits), np.kron(waits, served), np.kron(served, waits), np.kron(waits, waits)])
        costs = np.add.outer(self.ages, self.ages).reshape(9, 1) / 2 * np.ones(4)
        self.dense = Dense(moves, costs, 0 * costs, 6 * ("start" in self.options), freshma.Criterion(**self.options))
        self.name, self.criterion_name = self.dense.criterion.cost_name, criterion
        self.uniform = np.full((9, 4), 0.25)

    def cost_of_sending(self, probabilities):
        """If each node sends with these probabilities at the ages 0 to 2."""
        table = np.column_stack([1 - probabilities, probabilities])
        return self.dense.cost_of(np.kron(table, table))

    def cost_of_policy(self, policy):
        return self.cost_of_sending(policy.to_frame().sort_values("age")["P(send)"].to_numpy())

    def rule_costs(self, best):
        numbers = [float(number) for number in best.partition(":")[2].split(",")]
        rules = {(k, p): (k, p) for k in range(3) for p in np.linspace(0.05, 1, 20)} | {best: [0, *numbers][-2:]}
        return {name: self.cost_of_sending(p * (self.ages >= k)) for name, (k, p) in rules.items()}


@functools.cache
def cell_of(kind, criterion):
    return (LocalCell if kind == LOCAL else Cell)(kind, criterion)


def solve(cell):
    best = freshma.solve(cell.model, **cell.options)
    cell.assert_costs(best, cell.optimum)
    assert best.converged and best.lower_bound - 1e-7 <= cell.optimum <= best.upper_bound + 1e-7
    assert cell.dense.cost_of(best.policy) == approx(cell.optimum, rel=1e-5)


def evaluate(cell):
    result = freshma.evaluate(cell.model, "random", **cell.options)
    cell.assert_costs(result, cell.dense.cost_of(cell.uniform))
    assert result.exact or cell.kind == "too large"


class UniformWithMemory(Policy):
    memory_size = 1

    def act(self, inputs, memory):
        return inputs.masks / inputs.masks.sum(axis=1, keepdims=True), memory


class CoinWithMemory:
    def predict(self, seen, state=None):
        return np.full((*np.shape(seen)[:-1], 2), 0.5), 0


def evaluate_by_simulation(cell):
    policy = UniformWithMemory(problem_of(cell.model)) if cell.kind != LOCAL else CoinWithMemory()
    # Where chance picks the closed class, each copy of a long run is a single draw.
    result = freshma.evaluate(cell.model, policy, steps=2**20 if cell.kind == "classes" else 60_000, **cell.options)
    cell.assert_costs(result, cell.dense.cost_of(cell.uniform))
    assert not result.exact


def best_rule(cell):
    name, result = freshma.best_rule(cell.model, **cell.options)
    costs = cell.rule_costs(name)
    cell.assert_costs(result, costs[name])
    assert costs[name] == approx(min(costs.values()), rel=1e-4 if result.exact else 0.02)


def bracket(cell):
    found, optimum = cell.bracket, cell.reachable_optimum
    # A simulated upper end is the top of a 95% interval.
    margin = 1e-5 * optimum + found.upper_bound - getattr(found.evaluation, cell.name)
    assert found.lower_bound <= optimum * (1 + 1e-5) and optimum <= found.upper_bound + margin
    assert found.width <= cell.width


def compare(cell):
    has_bracket = not refusal(bracket, cell.criterion_name, cell.kind)
    comparison = freshma.compare(cell.model, ["random"], bracket=cell.bracket if has_bracket else True, **cell.options)
    row, cost = comparison.policies[-1], cell.dense.cost_of(cell.uniform)
    cell.assert_costs(comparison.evaluations["random"], cost)
    assert comparison.problem.criterion.is_default or comparison.problem.criterion.describe() in str(comparison)
    if not has_bracket:
        assert row["gap"] is row["gap_range"] is None and "no optimum and no bracket" in str(comparison)
        return
    if row.get("over_budget"):
        at_usage = cell.dense.optimum(cell.dense.cost_of(cell.uniform, cell.dense.usage))
        assert row["gap"] is None and row["gap_at_usage"] == approx(cost / at_usage - 1, abs=1e-4)
        return
    true_gap, (low, high) = row[cell.name] / cell.reachable_optimum - 1, row["gap_range"]
    assert low - 0.01 <= true_gap <= high + 1e-4
    reference = cell.cost_of_policy(cell.bracket.policy) if cell.kind == LOCAL else cell.optimum
    assert cell.kind == "too large" or row["gap"] == approx(cost / reference - 1, abs=1e-4)


def explain(cell):
    found = freshma.explain(cell.model, **cell.options)
    cost = cell.cost_of_policy(found.policy)
    # For random access the gap is to the best policy that was found, which cannot beat a controller.
    best = max(found.explained_cost, cell.optimum) if cell.kind == LOCAL else cell.optimum
    assert (getattr(found, cell.name), found.explained_cost) == approx((cost, best), rel=1e-5)
    assert found.gap == approx(cost / best - 1, abs=1e-5)
    assert found.gap < 0.01 or cell.kind == "hidden"


def tradeoff(cell):
    options = {name: value for name, value in cell.options.items() if name != "budgets"}
    curve = freshma.tradeoff(cell.model, "sends", measures={"sends": sends}, width=1.0, **options)
    usage = curve["usage"].mean()
    at_usage = {name: np.interp(usage, curve["usage"], curve[name]) for name in curve}
    usages = np.where(cell.kernel.masks, cell.dense.usage, cell.kernel.masks.argmax(axis=1)[:, None] == 1)
    dense = dataclasses.replace(cell.dense, usage=usages)
    assert cell.kind == "too large" or at_usage["average_cost"] == approx(dense.optimum(usage + 1e-9), rel=1e-3)
    if cell.kind == "too large" or cell.is_hidden:
        least = (dense.over_beliefs(cell.kernel.features) if cell.is_hidden else dense).optimum(usage + 1e-9)
        # The upper end is simulated.
        assert at_usage["lower_bound"] <= least * (1 + 1e-5) and least <= 1.01 * at_usage["upper_bound"]


def simulate(cell):
    run = freshma.simulate(cell.model, "random", slots=100_000, **cell.options)
    assert run.chain["average_cost"] == approx(cell.dense.cost_of(cell.uniform))
    assert run.average_cost == approx(run.chain["average_cost"], rel=0.1)


FUNCTIONS = [solve, evaluate, evaluate_by_simulation, best_rule, bracket, compare, explain, tradeoff, simulate]


def refusal(function, criterion, kind):
    """The words that the error must have, or None if the combination works."""
    has_no_long_run = criterion in ("discount", "horizon")
    if has_no_long_run and kind == "channels":
        return f"several channels.*{criterion}"
    # Nothing is minimised in an evaluation, so a discounted cost may stand beside a budget's long-run usage.
    only_scores = criterion == "discount" and function in (evaluate, evaluate_by_simulation)
    if has_no_long_run and "budget" in kind and function is not tradeoff and not only_scores:
        return f"Budgets.*{criterion}"
    if kind == LOCAL and (function in (solve, simulate) or (function is tradeoff and not has_no_long_run)):
        return "each node decides alone"
    if kind == LOCAL and function in (bracket, explain) and has_no_long_run:
        return criterion
    if function is simulate:
        return "start" if criterion != "average" else None if kind == "protocol" else "simulator"
    if function is tradeoff and has_no_long_run:
        return criterion
    if function is explain and "budget" in kind:
        return "budgets"
    if function is best_rule and kind == "classes":
        return "no rules"
    if function in (solve, explain) and kind == "too large":
        return "max_states"
    return None


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("kind", [*KINDS, LOCAL])
def test_a_combination_is_right_or_refused_by_name(kind, criterion, function):
    if words := refusal(function, criterion, kind):
        with pytest.raises(freshma.FreshmaError, match=words):
            function(cell_of(kind, criterion))
    else:
        function(cell_of(kind, criterion))
