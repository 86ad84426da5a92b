"""Solve with mdptoolbox-hiive, as an independent check."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_planners.kernel import Kernel
from freshma_planners.solver.solver import Certificate, Solver
from freshma_planners.solver.stopping import StoppingRule, typical_size
from freshma_planners.solver.value_iteration import STEP_SIZE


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


def toolbox_certificate(space: StateSpace, start: int, stopping: StoppingRule, max_sweeps: int) -> Certificate:
    """The bounds that its values prove, by one exact sweep."""
    # It knows only an absolute tolerance, and the size of the optimum is not known beforehand.
    span = stopping.tolerance or stopping.relative_tolerance * typical_size(space.costs) / 1000
    solver = toolbox_solver(Kernel(space), 0.95 * span or 1.0, max_sweeps)
    solver.run()
    found = Solver(space, start=start).run(stopping, max_sweeps=1, guess=-STEP_SIZE * np.array(solver.V))
    return dataclasses.replace(found, sweeps=solver.iter)
