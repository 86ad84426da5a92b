"""Other solvers on freshma's kernel. Each returns (seconds to solve, average cost), or None if not installed."""

import importlib.util
import math
import time

import numpy as np

from freshma_env.modeling.model import COST
from freshma_planners.kernel import Kernel
from freshma_planners.optimum.toolbox import toolbox_solver
from timing import seconds


def mdptoolbox(space, span):
    # XD is aperiodic, so it is spared the mixing with I that would slow it.
    solver = toolbox_solver(Kernel(space), span, 10**6, step_size=1.0)
    return seconds(solver.run), -solver.average_reward


def _rows(space):
    """Shape (rows, states), for the allowed actions only."""
    return space.transitions().sorted_indices()


def storm(space, span):
    if importlib.util.find_spec("stormpy") is None:
        return None
    import stormpy

    # Version 2 moved these classes into modules of their own.
    matrices, models = (getattr(stormpy, name, stormpy) for name in ("datastructures", "models"))
    rows = _rows(space).tocoo()
    builder = matrices.SparseMatrixBuilder(force_dimensions=False, has_custom_row_grouping=True)
    builder.add_next_values(rows.row.tolist(), rows.col.tolist(), rows.data.tolist(), space.first_row[:-1].tolist())
    labels = models.StateLabeling(space.num_states)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    costs = models.SparseRewardModel(optional_state_action_reward_vector=space.tallies[:, COST].tolist())
    model = models.SparseMdp(models.SparseModelComponents(builder.build(), labels, {"cost": costs}))
    # Its default precision, 1e-6 of the cost, is a little looser than the span.
    (question,) = stormpy.parse_properties("Rmin=? [LRA]")
    started = time.perf_counter()
    result = stormpy.model_checking(model, question, only_initial_states=True)
    return time.perf_counter() - started, result.get_value(0) if hasattr(result, "get_value") else result.at(0)


def mdpsolver(space, span):
    if importlib.util.find_spec("mdpsolver") is None:
        return None
    import mdpsolver

    rows, costs = _rows(space), space.tallies[:, COST]
    own_rows = [range(space.first_row[state], space.first_row[state + 1]) for state in range(space.num_states)]

    def nested(entries):
        return [[entries[rows.indptr[row] : rows.indptr[row + 1]].tolist() for row in own] for own in own_rows]

    model = mdpsolver.model()
    rewards = [(-costs[own]).tolist() for own in own_rows]
    model.mdp(discount=0.99, rewards=rewards, tranMatProbs=nested(rows.data), tranMatColumns=nested(rows.indices))
    spent = seconds(lambda: model.solve(criterion="average", tolerance=span))
    values = -np.array(model.getValueVector())
    change = np.minimum.reduceat(costs + rows @ values, space.first_row[:-1]) - values
    return spent, float(change[0])


def plain_sweeps(space, span, most_seconds):
    """SciPy sweeps over the stage matrices: the seconds to reach `span`, and how that time was found.

    If they have not got there in `most_seconds`, the rest is extrapolated from the fastest rate at which the
    span fell over any tenth of the run, which favours the sweeps.
    """
    costs, values, spans = space.tallies[:, COST].copy(), np.zeros(space.num_states), []
    started = time.perf_counter()
    while (spent := time.perf_counter() - started) < most_seconds:
        expected = values
        for stage in reversed(space.stages):
            expected = stage @ expected
        better = np.minimum.reduceat(costs + expected, space.first_row[:-1])
        spans.append(np.ptp(better - values))
        if spans[-1] <= span:
            return spent, f"{len(spans):,} sweeps, all run"
        values = better - better[0]
    window, logs = len(spans) // 10, np.log(spans)
    rate = (logs[:-window] - logs[window:]).max() / window
    needed = len(spans) + math.log(spans[-1] / span) / rate
    how = f"{len(spans):,} of about {needed:,.0f} sweeps run in {spent:.0f} s, to a span of {spans[-1]:.3g}"
    return spent * needed / len(spans), how
