"""Score many policies on one problem, such as a network again and again while it trains."""

import collections
import functools
import math
from typing import Any

import numpy as np

from freshma_agents.comparison import against_optimum
from freshma_env.counting import uncounted
from freshma_env.errors import FreshmaError
from freshma_env.kernel.state_space import StateSpace
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Source, problem_of
from freshma_env.stepping.batch import look_at
from freshma_env.stepping.observations import Observer
from freshma_env.warning import warn
from freshma_planners.access.adapting import LocalPolicies
from freshma_planners.analyses.diagnosis import advantages, tables_by_slot, weights_by_slot
from freshma_planners.brackets import bracketing
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.evaluation.scoring import adapt_to, evaluate_quietly
from freshma_planners.foreign.adapters import is_module
from freshma_planners.foreign.wrapped_policy import WrappedPolicy, is_agent
from freshma_planners.kernel import space_of
from freshma_planners.optimum.bounds import Optimum
from freshma_planners.optimum.solving import Solution

_MOST_REMEMBERED = 32


def _identity(policy: Any) -> tuple[int, int]:
    """`agent.act` is a new object each time that it is written."""
    return id(getattr(policy, "__self__", None)), id(getattr(policy, "__func__", policy))


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _output_of(network: Any, observations: np.ndarray) -> np.ndarray:
    if not is_module(network):
        output = network(observations.copy())
        return output.detach().cpu().numpy() if hasattr(output, "detach") else output
    import torch

    device = next((parameter.device for parameter in network.parameters()), None)
    with torch.no_grad():
        return network(torch.tensor(observations, device=device)).cpu().numpy()


class Scorer:
    """Solves a problem once, and then tells quickly how far any policy is from the optimum.

    A policy object is audited at its first look only. Later looks take its weights and its wrappers' statistics as
    they are then, so pass the same object each time. Looks count neither as a benchmark's steps nor as its CPU time.

    Args:
        env: An ID, a model, an environment, or a function that makes one.
        vectorized: As in `evaluate`.
        through_wrappers: As in `evaluate`.
        deterministic: As in `evaluate`, for agents with `predict`.
        steps: The steps of a simulation, for a policy that has no exact score.
        seed: Seeds such a simulation.
        **parameters: As in `evaluate`: the parameters, `measures`, `budgets`, `discount`, `horizon` and `start`.

    Attributes:
        problem: The environment, with its `env_id` and its `model`.
        optimum: The `Solution`. If the state is hidden or the model is too large, it is a `Bracket`.

    Example:
        >>> scorer = freshma.Scorer("freshma/FD-Short-v0")
        >>> round(scorer.gap("fixed"), 3), scorer.q.shape[0] == len(scorer.observations) == 169
        (0.298, True)
        >>> round(scorer.gap(scorer.q.argmin(axis=1)), 6)
        0.0
    """

    @takes_parameters
    def __init__(
        self,
        env: Source,
        *,
        vectorized: bool = False,
        through_wrappers: bool | None = None,
        deterministic: bool = True,
        steps: int | None = None,
        seed: int = 0,
        **parameters: Any,
    ) -> None:
        self.problem = problem_of(env, parameters)
        self._steps = None if steps is None else check_integer("steps", steps, 1)
        self._seed, self._deterministic = check_integer("seed", seed), deterministic
        self._how: dict[str, Any] = {"vectorized": vectorized, "env": env, "through_wrappers": through_wrappers}
        # Each entry holds its object, so that no other can take over that object's id.
        self._audited = collections.OrderedDict[tuple[int, int], tuple[Any, WrappedPolicy | LocalPolicies]]()
        self._told: set[str] = set()
        with uncounted():
            self.optimum = self._solve()

    def __repr__(self) -> str:
        return f"Scorer({self.problem.env_id!r})"

    def _solve(self) -> Optimum:
        if self.problem.fully_observed and (solution := against_optimum(self.problem).solution):
            return solution
        return bracketing.with_listed_bound(self.problem, bracketing.bracket(self.problem, progress=False))

    def _adapted(self, policy: Any) -> WrappedPolicy | LocalPolicies:
        key = _identity(policy)
        if key in self._audited:
            self._audited.move_to_end(key)
            known = self._audited[key][1]
            if isinstance(known, LocalPolicies):
                return known.refreshed()
            known.refresh()
            return known
        deterministic = self._deterministic or not is_agent(policy)
        wrapped = adapt_to(self.problem, policy, deterministic=deterministic, **self._how)
        if callable(policy) or is_agent(policy):
            self._audited[key] = policy, wrapped
            if len(self._audited) > _MOST_REMEMBERED:
                self._audited.popitem(last=False)
        return wrapped

    def _warn_once(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            warn(message)

    def evaluate(self, policy: Any) -> Evaluation:
        """Give the `Evaluation` of `policy` as it is now, which is anything that `freshma.evaluate` takes."""
        with uncounted():
            result = evaluate_quietly(self.problem, self._adapted(policy), steps=self._steps, seed=self._seed)
        if not result.exact and isinstance(self.optimum, Solution):
            self._warn_once(f"This score is simulated, and so is slow and not exact. {' '.join(result.notes)}".strip())
        if not result.converged:
            self._warn_once("A score did not converge, so it may be off. `evaluate(policy).converged` tells which.")
        return result

    def gap(self, policy: Any) -> float:
        """Tell how far a policy's cost is above the optimum.

        Args:
            policy: Anything that `evaluate` takes, or an `Evaluation` that it gave.

        Returns:
            The excess as a share: 0.01 is 1%. With a bracket it is measured from the `reference_cost`. It is infinite
            if the policy is over budget, or is above an optimum of 0.
        """
        gap = self.optimum.gap_of(policy if isinstance(policy, Evaluation) else self.evaluate(policy))
        return math.inf if gap is None else float(gap)

    def _solved(self, feature: str) -> tuple[StateSpace, Solution]:
        if not isinstance(self.optimum, Solution):
            raise FreshmaError(f"{feature} needs an exact optimum, and {self.problem.env_id} has only a bracket.")
        if self.problem.budgets:
            raise FreshmaError(f"{feature} cannot be combined with budgets, since those tie the states together.")
        return space_of(self.problem), self.optimum

    @functools.cached_property
    def _seen(self) -> tuple[np.ndarray, np.ndarray]:
        states, observer = space_of(self.problem).states, Observer(self.problem)
        features, masks = look_at(self.problem.stepped_model, states)
        observations, horizon = observer(states, features), self.problem.criterion.horizon
        if horizon is not None:
            observations = np.array([observer.with_slot(observations, slot) for slot in range(horizon)])
        return _read_only(observations), _read_only(masks)

    @property
    def observations(self) -> np.ndarray:
        """What the bare environment shows in each state of `q`. Under a horizon the first axis is the slot."""
        self._solved("observations")
        return self._seen[0]

    @property
    def masks(self) -> np.ndarray:
        """Shape (states, actions): true where an action is allowed."""
        self._solved("masks")
        return self._seen[1]

    @functools.cached_property
    def _advantages(self) -> np.ndarray:
        """Shape (slots, rows), with one slot if there is no horizon."""
        return np.atleast_2d(advantages(*self._solved("This")))

    def _values(self, space: StateSpace, solution: Solution) -> np.ndarray:
        """Shape (slots, states)."""
        criterion = self.problem.criterion
        if criterion.horizon is None:
            offset = solution.criterion_cost - solution.values[self.problem.start_in(space)]
            return solution.values[None] + (0.0 if criterion.is_average else offset)
        values = np.zeros((criterion.horizon + 1, space.num_states))
        for slot in reversed(range(criterion.horizon)):
            values[slot] = np.minimum.reduceat(space.q(values[slot + 1]), space.first_row[:-1])
        return values[:-1]

    @functools.cached_property
    def q(self) -> np.ndarray:
        """The optimal Q-values as costs: shape (states, actions), in the order of `build_kernel`.

        A forbidden action's is infinite. For the average cost they are differential values, whose least in a state is
        the solution's `values`, and an action that raises the long-run cost for good has a very large one.
        Under a horizon the shape is (horizon, states, actions).
        """
        space, solution = self._solved("q")
        q = np.full((len(self._advantages), space.num_states, self.problem.model.num_actions), np.inf)
        q[:, space.row_states, space.row_action] = self._advantages + self._values(space, solution)[:, space.row_states]
        return _read_only(q if self.problem.criterion.horizon else q[0])

    def _learned_costs(self, learned: Any, rewards: bool | None) -> np.ndarray:
        if hasattr(learned, "q_net"):
            if getattr(learned, "gamma", None) != self.problem.criterion.discount:
                self._warn_once(
                    f"The model's Q-values are discounted by {learned.gamma}, and these are of the "
                    f"{self.problem.criterion.describe()}. To compare like with like, make a Scorer with that discount."
                )
            if isinstance(adapted := self._adapted(learned), WrappedPolicy) and adapted.wrappers.acting:
                raise FreshmaError(
                    "The model has wrappers, which may change its observations and rewards. Pass a function that takes "
                    "the bare observations, and gives Q-values in the environment's own units."
                )
            learned, rewards = learned.q_net, True if rewards is None else rewards
        if callable(learned):
            flat = self.observations.reshape(math.prod(self.q.shape[:-1]), *self.observations.shape[self.q.ndim - 1 :])
            learned = np.asarray(_output_of(learned, flat), float)
            learned = learned.reshape(self.q.shape) if learned.shape == (len(flat), self.q.shape[-1]) else learned
        if np.shape(learned) != self.q.shape:
            raise FreshmaError(f"The learned Q-values have the shape {np.shape(learned)}. It must be {self.q.shape}.")
        return (-1 if rewards else 1) * np.asarray(learned, float)

    def q_error(self, learned: Any, *, rewards: bool | None = None, weights: Any = None) -> float:
        """Give the root mean square error of a learned Q-function, over all states and allowed actions.

        For the average cost, Q-values are known only up to a constant, so the mean error is taken out first.

        Args:
            learned: An array like `q`; a function or torch module from a batch of `observations` to their Q-values; or
                a DQN of Stable-Baselines3.
            rewards: Whether the learned values are of rewards, and so minus costs. By default only a DQN's are.
            weights: How much each state counts, such as `optimum.occupancy`. By default all count alike.

        Returns:
            The error, in units of cost.
        """
        allowed = np.isfinite(self.q)
        shares = np.ones(len(self.masks)) if weights is None else np.asarray(weights, float)
        fits = shares.shape in (allowed.shape[:-1], self.masks.shape[:1])
        if not (fits and (shares >= 0).all() and shares.any()):
            raise FreshmaError(f"weights must be {len(self.masks):,} numbers of at least 0, and not all of them 0.")
        shares = np.broadcast_to(shares[..., None], allowed.shape)
        counted = allowed & (shares > 0)
        with uncounted():
            errors = self._learned_costs(learned, rewards)[counted] - self.q[counted]
        if self.problem.criterion.is_average:
            errors -= np.average(errors, weights=shares[counted])
        return math.sqrt(np.average(errors**2, weights=shares[counted]))

    def loss_shares(self, policy: Any) -> np.ndarray:
        """Tell where a policy loses: how often it is in a state, times the extra Q-value of its action there.

        By the performance difference lemma, these losses add up to the policy's cost minus the optimum.

        Args:
            policy: Anything that `evaluate` scores exactly.

        Returns:
            Each state's share of that sum, shape (states,). All are 0 if the policy is optimal.
        """
        space, solution = self._solved("loss_shares")
        result = self.evaluate(policy)
        if result.table is None:
            raise FreshmaError(f"loss_shares needs a policy whose action the state decides. {' '.join(result.notes)}")
        tables = tables_by_slot(self.problem, result.table)
        excess = [space.row_weights(table) @ each for table, each in zip(tables, self._advantages, strict=True)]
        losses = (weights_by_slot(self.problem, tables, result.occupancy, solution) * excess).sum(axis=0)
        return losses / losses.sum() if losses.any() else losses

    def regret(self, rewards: Any) -> np.ndarray:
        """Give a run's regret: the cost that it has paid, less what the optimum expects to pay in as many steps.

        Args:
            rewards: The rewards of the run's steps as the bare environment gave them, shape (steps,) or
                (steps, copies). Under a horizon they are those of whole episodes.

        Returns:
            The regret so far after each step, or under a horizon after each episode, summed over the copies. With a
            bracket it is measured from the `reference_cost`.
        """
        criterion, costs = self.problem.criterion, -np.asarray(rewards, float)
        criterion.refuse_in("regret", "horizon", "start")
        length = criterion.horizon or 1
        if costs.ndim not in (1, 2) or not costs.size or len(costs) % length:
            whole = f", for whole episodes of {length:,} slots" if criterion.horizon else ""
            raise FreshmaError(f"rewards has the shape {costs.shape}. It must be (steps,) or (steps, copies){whole}.")
        totals = costs.reshape(len(costs) // length, length, -1).sum(axis=1)
        return (totals - self.optimum.reference_cost).sum(axis=1).cumsum()
