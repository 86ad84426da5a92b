"""The speed of solving under budgets: three ARQ nodes on one channel, each with a budget on its transmissions."""

import dataclasses
import time

import numpy as np
from scipy import optimize, sparse

from freshma_env import Model, compiled, flip, integer
from freshma_env.kernel.exploring import explore
from freshma_planners import solve
from timing import Line, medians, peak_bytes

BUDGETS = {f"transmissions_{node}": 0.2 for node in range(3)}
DELIVERY = (0.9, 0.7, 0.5)


@compiled
def serve(state, action, p, chance, tally):
    for node in range(3):
        tally[0] += state[node] / 3
        tally[1 + node] += action == node
        delivered = flip(chance, (action == node) * DELIVERY[node])
        state[node] = 1 if delivered else min(state[node] + 1, p.max_age)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ThreeNodes(Model):
    """Only the ages. A `Scheduling` also keeps round robin's turn, which would slow HiGHS more than freshma."""

    max_age: int = integer(20, "cap on an age")
    stages = (serve,)
    tallies = ("cost", *BUDGETS)

    def fields(self):
        return {f"age_{node}": self.max_age for node in range(3)}

    def action_names(self):
        return ["node 0", "node 1", "node 2", "nobody"]


def highs(model):
    """Its seconds and its optimum, on the linear programme over the long-run shares of each state and action."""
    space = explore(model)
    rows = len(space.row_action)
    leaving = sparse.csr_array((np.ones(rows), (space.row_states, np.arange(rows))))
    balance = sparse.vstack([leaving - space.transitions().T, np.ones((1, rows))])
    right = np.append(np.zeros(space.num_states), 1.0)
    usage = space.tallies[:, [model.tallies.index(name) for name in BUDGETS]].T
    started = time.perf_counter()
    found = optimize.linprog(space.tallies[:, 0], usage, list(BUDGETS.values()), balance, right, method="highs")
    return time.perf_counter() - started, found.fun


def budgets():
    model = ThreeNodes(max_age=20)
    (ours,) = medians(lambda: solve(model, budgets=BUDGETS), repeats=5)
    best, peak = solve(model, budgets=BUDGETS), peak_bytes()
    spent, cost = highs(model)
    assert best.converged and abs(cost - best.average_cost) < 1e-4, (cost, best.average_cost)
    yield Line(f"Solve under three budgets, {best.states:,} states", ours, "HiGHS", spent, 10, peak)


def large_budgets():
    solve(ThreeNodes(max_age=5), budgets=BUDGETS)
    best = solve(ThreeNodes(max_age=100), budgets=BUDGETS)
    assert best.converged
    seconds = best.build_seconds + best.solve_seconds
    yield f"Three budgets at max_age 100: {best.states:,} states, {seconds:.0f} s, {peak_bytes() / 1e9:.2f} GB"
