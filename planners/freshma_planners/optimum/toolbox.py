"""Solve with mdptoolbox-hiive, as an independent check."""

from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_planners.kernel import Kernel
from freshma_planners.optimum.value_iteration import STEP_SIZE


def toolbox_solver(kernel: Kernel, span: float, max_sweeps: int, step_size: float = STEP_SIZE) -> Any:
    """Its relative value iteration, ready to `run`, on the kernel mixed with I by 1 − `step_size`."""
    try:
        from hiive.mdptoolbox.mdp import RelativeValueIteration
    except ImportError:
        raise FreshmaError(
            "solver='mdptoolbox' needs a package that is not installed: pip install --no-deps mdptoolbox-hiive"
        ) from None
    staying = (1 - step_size) * sparse.eye_array(kernel.num_states, format="csr")
    matrices = [sparse.csr_matrix(step_size * matrix + staying) for matrix in kernel.transitions]
    # Its input check would make the matrices dense.
    solver = RelativeValueIteration(matrices, -kernel.costs, span, max_sweeps, skip_check=True)
    solver.gamma = 1  # run() reads this, but the constructor leaves it out.
    return solver


def toolbox_values(space: StateSpace, span: float, max_sweeps: int) -> tuple[np.ndarray, int]:
    """Relative values of the unmixed kernel, and the sweeps taken."""
    solver = toolbox_solver(Kernel(space), span, max_sweeps)
    solver.run()
    values = -STEP_SIZE * np.array(solver.V)
    return values - values[0], solver.iter
