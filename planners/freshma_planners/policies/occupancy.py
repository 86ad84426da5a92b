"""Where a policy spends its time from a start: in the long run, under a discount, or within a horizon."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError
from freshma_env.kernel.mdp import MDP, chain_with
from freshma_planners.chains.long_run import limiting_distribution

# In multiplications, of which the most take a few minutes. Each slot also costs a round of Python.
_MOST_WORK, _WORK_PER_SLOT = 2e11, 20_000


def long_run_shares(chain: MDP, start: int, values: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """Each state's long-run share of the steps, and whether it converged. `values` only make it quicker."""
    guess = np.zeros(chain.num_states) if values is None else values
    return limiting_distribution(chain.transitions(), chain.costs, guess, start)


def discounted_shares(
    chain: MDP, discount: float, start: int, values: np.ndarray | None = None
) -> tuple[np.ndarray, bool]:
    """As `long_run_shares`, if slot t has the weight (1 − discount) · discount^t.

    These are the long-run shares of a chain that returns to the start with probability 1 − discount in each step.
    """
    count = chain.num_states
    entries = np.full(count, 1 - discount), np.full(count, start, np.int32), np.arange(count + 1, dtype=np.int32)
    restarting = discount * chain.transitions() + sparse.csr_array(entries, shape=(count, count))
    return long_run_shares(chain_with((restarting,), chain.tallies), start, values)


def check_horizon_work(mdp: MDP, horizon: int) -> None:
    longest = int(_MOST_WORK / (sum(stage.nnz for stage in mdp.stages) + _WORK_PER_SLOT))
    if horizon > longest:
        raise FreshmaError(
            f"horizon={horizon:,} is too long to follow slot by slot: for this model the limit is {longest:,}. Over so "
            "many slots the total is close to the long-run average cost times the horizon, so leave out horizon."
        )


def _next_distribution(transposed_stages: list[sparse.csc_array], row_visits: np.ndarray) -> np.ndarray:
    for stage in transposed_stages:
        row_visits = stage @ row_visits
    return row_visits


def horizon_shares(chain: MDP, horizon: int, start: int) -> np.ndarray:
    """Each state's expected share of the slots 0 to `horizon` − 1."""
    check_horizon_work(chain, horizon)
    stages, (distribution, visits) = [stage.T for stage in chain.stages], np.zeros((2, chain.num_states))
    distribution[start] = 1.0
    for _ in range(horizon):
        visits += distribution
        distribution = _next_distribution(stages, distribution)
    return visits / horizon


def row_visits_by_slot(mdp: MDP, tables: np.ndarray, start: int) -> Iterator[np.ndarray]:
    """For each slot in turn, the probability of each row, if the policy follows that slot's table."""
    check_horizon_work(mdp, len(tables))
    stages, distribution = [stage.T for stage in mdp.stages], np.zeros(mdp.num_states)
    distribution[start] = 1.0
    for table in tables:
        if table.ndim == 1:
            visits = np.zeros(mdp.num_rows)
            visits[mdp.rows_of(table)] = distribution
        else:
            visits = distribution @ mdp.row_weights(table)
        yield visits
        distribution = _next_distribution(stages, visits)
