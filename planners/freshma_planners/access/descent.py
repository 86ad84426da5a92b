"""Improve the local policies of a few nodes by mirror descent on their exact long-run cost.

In each observation the log odds of sending fall by the advantage of sending, which is a natural policy gradient. Equal
nodes share one table. The shares of the states and their values follow the policy by a few sweeps in each step.

So few sweeps would not notice states that are rarely entered and hardly ever left, such as all nodes colliding at their
age's cap. So the chain restarts now and then in any state, and the policy learns to leave them all.
"""

import numpy as np
from scipy import special

from freshma_env.models.networks.decentralised import Sending, grouped
from freshma_env.models.networks.random_access import RandomAccess
from freshma_planners.access.joint_chain import JointChain
from freshma_planners.chains.krylov import dot
from freshma_planners.products.iteration import STEP_SIZE, blend

_FIRST_SWEEPS, _SWEEPS_IN_STEP = 40, 6
_LARGEST_LOG_ODDS, _LARGEST_MOVE = 7.0, 1.0
_RATE, _SCALE_MEMORY, _RESTART = 0.5, 0.9, 2e-4


class Descent:
    def __init__(self, network: RandomAccess, sending: Sending, start: np.ndarray) -> None:
        """It begins at the tables `sending`, which are moved away from 0 and 1."""
        self.network, self._groups = network, list(grouped(network.senders).values())
        self._locals = [network.local_states[nodes[0]] for nodes in self._groups]
        self._log_odds = []
        for nodes, local in zip(self._groups, self._locals, strict=True):
            highest = np.zeros(local.observations.num_groups)
            np.maximum.at(highest, local.observations.group_of, sending[nodes[0]])
            self._log_odds.append(special.logit(highest.clip(0.02, 0.98)))
        chain = JointChain(network, self.sending())
        self._shares, self._values, self._spare = np.zeros((3, len(chain.costs)))
        self._shares[chain.number_of(start)] = 1.0
        self._scale = 0.0
        self._follow(chain, _FIRST_SWEEPS)

    def sending(self, nearest: float = 0.0) -> Sending:
        """The present tables. A probability within `nearest` of 0 or 1 is rounded to that."""
        tables: dict[int, np.ndarray] = {}
        for nodes, local, log_odds in zip(self._groups, self._locals, self._log_odds, strict=True):
            table = special.expit(log_odds)[local.observations.group_of] * local.can_send
            tables |= dict.fromkeys(nodes, np.where(np.minimum(table, 1 - table) < nearest, table.round(), table))
        return [tables[node] for node in range(self.network.num_nodes)]

    def _follow(self, chain: JointChain, sweeps: int) -> None:
        going_on, shares, values = STEP_SIZE * (1 - _RESTART), self._shares, self._values
        for _ in range(sweeps):
            blend(shares, 1 - STEP_SIZE, chain.operator.advance(shares, self._spare), going_on)
            shares += STEP_SIZE * _RESTART / len(shares)
            blend(values, 1 - STEP_SIZE, chain.operator.expected(values, self._spare), going_on)
            blend(values, 1.0, chain.costs, STEP_SIZE)
        values -= dot(shares, values)

    def _advantages(self, sending: Sending, node: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of the node's observations: how much more sending costs than waiting, and its share of choices."""
        local, q_values = self.network.local_states[node], []
        for choice in (local.can_send.astype(float), np.zeros(len(local))):
            chain = JointChain(self.network, [*sending[:node], choice, *sending[node + 1 :]])
            q_values.append(chain.costs + chain.operator.expected(self._values, self._spare))
        excess, visits = (
            np.bincount(local.observations.group_of, chain.by_local_state(amounts, node) * local.can_send)
            for amounts in (self._shares * (q_values[0] - q_values[1]), self._shares)
        )
        return np.divide(excess, visits, out=np.zeros(len(visits)), where=visits > 0), visits

    def step(self) -> None:
        sending = self.sending()
        found = [self._advantages(sending, nodes[0]) for nodes in self._groups]
        size = np.mean([visits @ np.abs(advantages) / (visits.sum() or 1) for advantages, visits in found])
        # In units of the typical advantage, so that the steps are free of the costs' scale.
        self._scale = max(float(size), _SCALE_MEMORY * self._scale)
        for log_odds, (advantages, _) in zip(self._log_odds, found, strict=True):
            log_odds -= (_RATE * advantages / (self._scale or 1)).clip(-_LARGEST_MOVE, _LARGEST_MOVE)
            log_odds.clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS, out=log_odds)
        self._follow(JointChain(self.network, self.sending()), _SWEEPS_IN_STEP)
