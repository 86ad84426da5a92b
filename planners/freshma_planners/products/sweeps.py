"""The Bellman operator (T v)(s) = min over a of c(s, a) + γ · Σ P(s' | s, a) v(s'), for each form of a network."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from freshma_planners.products.blocks import NO_WEIGHT, minimise_blocks
from freshma_planners.products.iteration import Chain, StagedChain
from freshma_planners.products.kronecker import NO_WEIGHTS, Path, Sweep
from freshma_planners.products.listing import ListedMDP
from freshma_planners.products.long_run import closure, only
from freshma_planners.products.product import ProductMDP
from freshma_planners.solver.bellman import Bellman


class Sweeps:
    """Each sweep overwrites `residual` with T v − v, and `choices` with the action or row that attains the minimum."""

    residual: np.ndarray
    choices: np.ndarray

    def __init__(self, mdp: ProductMDP | ListedMDP, discount: float) -> None:
        self.num_states, self.start, self.discount = mdp.num_states, mdp.start, discount
        self.depth = max(mdp.network.sizes)
        self.some_costs = costs = mdp.network.some_costs()
        self._cancelling_costs = 2 * max(min(float(costs.max()), -float(costs.min())), 0.0)
        # A row's own sum may also miss 1 by a rounding for each of its entries.
        widest_rows = sum(int(np.diff(arm.transitions().indptr).max()) for arm in mdp.network.arms)
        self._roundings = 2 * widest_rows + mdp.network.num_nodes + 4

    def rounding(self, least: float, greatest: float, largest: float) -> float:
        """A bound on the error of any entry of that sweep's residual."""
        return self._roundings * math.ulp(1.0) * (2 * largest + max(greatest, -least) + self._cancelling_costs)

    def __call__(self, values: np.ndarray, inside: np.ndarray | None) -> tuple[float, float, float]:
        """The least and the greatest residual and the largest value, of the states that are `inside`."""
        raise NotImplementedError

    def greedy_chain(self) -> Chain:
        raise NotImplementedError

    def reachable(self) -> np.ndarray:
        """Which states the start can lead to."""
        raise NotImplementedError


class ProductSweeps(Sweeps):
    """The actions share their partial products."""

    def __init__(self, mdp: ProductMDP, discount: float) -> None:
        super().__init__(mdp, discount)
        paths = [Path((0, NO_WEIGHT), factors, (action, NO_WEIGHT)) for action, factors in enumerate(mdp.factors)]
        self._mdp, self._sweep = mdp, Sweep(paths)
        leading = self._sweep.plan.leading_axes
        self._costs = mdp.summed_costs(slice(leading)), mdp.summed_costs(slice(leading, None))
        self.residual, self.choices = np.empty(mdp.num_states), np.empty(mdp.num_states, np.uint16)

    def __call__(self, values: np.ndarray, inside: np.ndarray | None = None) -> tuple[float, float, float]:
        extremes, counted = np.empty((self._costs[0].shape[1], 3)), np.zeros(0, bool) if inside is None else inside
        results = (self.residual, self.choices, counted, extremes)
        self._sweep.run(minimise_blocks, values, NO_WEIGHTS, self.discount, *self._costs, *results)
        return float(extremes[:, 0].min()), float(extremes[:, 1].max()), float(extremes[:, 2].max())

    def greedy_chain(self) -> Chain:
        return self._mdp.under(self._mdp.weights_of(self.choices))

    def reachable(self) -> np.ndarray:
        any_action = self._mdp.any_of(np.ones(self._mdp.num_actions, bool))
        return closure(any_action.advance, only(self.start, self.num_states))


class ListSweeps(Sweeps):
    def __init__(self, mdp: ListedMDP, bellman: Bellman) -> None:
        super().__init__(mdp, bellman.discount)
        self._mdp, self._bellman = mdp, bellman
        self._roundings += StagedChain(mdp).roundings

    def __call__(self, values: np.ndarray, inside: np.ndarray | None) -> tuple[float, float, float]:
        self.residual, self.choices = self._bellman(values)
        counted = slice(None) if inside is None else inside
        residual = self.residual[counted]
        return float(residual.min()), float(residual.max()), float(np.abs(values[counted]).max())

    def greedy_chain(self) -> Chain:
        return StagedChain(self._mdp.using(self.choices))

    def reachable(self) -> np.ndarray:
        if self.start == 0:
            return np.ones(self.num_states, bool)
        rows, row_states = StagedChain(self._mdp), self._mdp.row_states
        return closure(lambda mass: rows.advance(mass[row_states]), only(self.start, self.num_states))


@contextlib.contextmanager
def sweeps_of(mdp: ProductMDP | ListedMDP, discount: float) -> Iterator[Sweeps]:
    if isinstance(mdp, ProductMDP):
        yield ProductSweeps(mdp, discount)
    else:
        with Bellman(mdp, discount) as bellman:
            yield ListSweeps(mdp, bellman)
