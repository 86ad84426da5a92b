"""The priorities by which the rules of `Scheduling` rank the nodes, and Whittle's index as a table for users."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from freshma_env.criterion import Criterion
from freshma_env.errors import ModelTooLargeError
from freshma_env.kernel.arms import SERVE, WAIT, Arm, TwoActionMDP, arm_of, check_node
from freshma_env.kernel.belief_arms import BeliefArm, belief_arm_of
from freshma_env.modeling.model import Model
from freshma_env.models.networks.priced_arm import PricedArm, WhittleIndices, whittle_path
from freshma_env.stepping.starts import shown_state
from freshma_env.warning import warn

if TYPE_CHECKING:
    import pandas

# The work for a node's indices grows as the square of its states. This much takes a few minutes.
_MOST_WHITTLE_STATES = 40_000
_LEAST_WEIGHT = 1e-12


def as_seen(arm: Arm, values: np.ndarray, share: float) -> np.ndarray:
    """A value for each state that depends only on its observation; −∞ where that shows that it cannot be served.

    States that look alike get their mean, weighted as if the node were served at random in this `share` of the slots.
    """
    if not arm.hides_state:
        return np.where(arm.can_serve, values, -np.inf)
    group_of = arm.feature_groups.group_of
    weights = (PricedArm(arm).occupancy(share).clip(0) + _LEAST_WEIGHT) * arm.can_serve
    totals, sums = np.bincount(group_of, weights), np.bincount(group_of, weights * np.where(arm.can_serve, values, 0.0))
    return np.divide(sums, totals, out=np.full(len(sums), -np.inf), where=totals > 0)[group_of]


def _myopic_gain(arm: TwoActionMDP) -> np.ndarray:
    """What serving saves in this slot and the next."""
    two_slots = arm.q(arm.costs[WAIT::2])
    return two_slots[WAIT::2] - two_slots[SERVE::2]


def _not_indexable(arm: Arm | BeliefArm, found: WhittleIndices) -> tuple[Model, str] | None:
    """The node, and a place that shows that it is not indexable. A cut list of beliefs shows nothing for certain."""
    if isinstance(arm, Arm):
        states = arm.states[~found.indexable]
        return (arm.model, f"in the state {shown_state(arm.model, states[0])}") if len(states) else None
    points = arm.reached[~found.indexable[arm.reached]]
    if arm.resolution or not len(points):
        return None
    model, state = arm.arm.model, arm.arm.states[arm.likeliest_states[points[0]]]
    place = "at a belief whose likeliest state is" if arm.arm.hides_state else "in the state"
    return model, f"{place} {shown_state(model, state)}"


def _warn_unless_indexable(arms: Sequence[Arm | BeliefArm], found: Sequence[WhittleIndices]) -> None:
    if failing := list(filter(None, map(_not_indexable, arms, found))):
        (node, place), more = failing[0], f", like {len(failing) - 1} more of the nodes" if len(failing) > 1 else ""
        warn(
            f"This {type(node).__name__} is not indexable{more}: {place}, waiting is best at some "
            "price and serving at a higher one. Such a state gets the highest price at which serving is best, which is "
            "no Whittle index. The policy from bracket needs no indexability."
        )


def _whittle(arms: Sequence[Arm | BeliefArm]) -> list[np.ndarray]:
    found = [whittle_path(arm) for arm in arms]
    _warn_unless_indexable(arms, found)
    return [each.indices for each in found]


_RULES: dict[str, Callable[[Sequence[Arm | BeliefArm]], list[np.ndarray]]] = {
    "costliest-first": lambda arms: [arm.costs[WAIT::2] for arm in arms],
    "myopic": lambda arms: [_myopic_gain(arm) for arm in arms],
    "whittle": _whittle,
}


def _fit_for_whittle(arms: Sequence[TwoActionMDP]) -> bool:
    return sum(arm.num_states**2 for arm in arms) <= _MOST_WHITTLE_STATES**2


def rule_names(arms: Sequence[Arm]) -> list[str]:
    return [name for name in _RULES if name != "whittle" or _fit_for_whittle(arms)]


def _without_losses(rule: str, values: np.ndarray) -> np.ndarray:
    """A rule that goes by a gain leaves out the nodes that would lose."""
    return values if rule == "costliest-first" else np.where(values >= 0, values, -np.inf)


def memoryless_priorities(rule: str, arms: Sequence[Arm], share: float) -> list[np.ndarray]:
    """For each arm, a priority for each state, which depends only on what the state shows. −∞ means never."""
    found = zip(arms, _RULES[rule](arms), strict=True)
    return [_without_losses(rule, as_seen(arm, values, share)) for arm, values in found]


def belief_priorities(rule: str, arms: Sequence[BeliefArm]) -> list[np.ndarray]:
    """For each arm, a priority for each belief. −∞ means never."""
    return [_without_losses(rule, values) for values in _RULES[rule](arms)]


def _table(listed: BeliefArm, found: WhittleIndices) -> "pandas.DataFrame":
    """Sorted by the seen fields, and then by the means of the hidden ones."""
    import pandas

    arm, observations, points = listed.arm, listed.arm.observations, listed.reached
    is_hidden = (arm.states != arm.states[observations.examples][observations.group_of]).any(axis=0)
    seen, means = arm.states[observations.examples[listed.group_of[points]]], listed.beliefs[points] @ arm.states
    fields = {name: (means if is_hidden[place] else seen)[:, place] for place, name in enumerate(arm.model.fields())}
    own = {"whittle_index": found.indices[points], "indexable": found.indexable[points]}
    beliefs = {"belief": _distributions(listed, is_hidden)} if is_hidden.any() else {}
    order = np.lexsort([*means.T[is_hidden][::-1], *seen.T[~is_hidden][::-1]])
    table = pandas.concat([pandas.DataFrame(fields), pandas.DataFrame({**beliefs, **own})], axis=1)
    return table.iloc[order].reset_index(drop=True)


def _distributions(listed: BeliefArm, is_hidden: np.ndarray) -> list[dict[Any, float]]:
    """For each reached belief, the probability of each value of the hidden field, or of each tuple of several."""
    values = [each[0] if len(each) == 1 else tuple(each) for each in listed.arm.states[:, is_hidden].tolist()]
    rows = listed.beliefs[listed.reached].tolil()
    return [
        {values[state]: share for state, share in zip(states, shares, strict=True)}
        for states, shares in zip(rows.rows, rows.data, strict=True)
    ]


def whittle_indices(
    node: Model,
    *,
    discount: float | None = None,
    by_beliefs: bool = True,
    horizon: int | None = None,
    start: Mapping[str, int] | None = None,
) -> "pandas.DataFrame":
    """Compute Whittle's index: the price of being served at which waiting is just as good.

    A node is indexable if, in every state, a higher price never makes serving better again. If it is not, this warns.
    If the node has hidden state, the index is that of a belief: a distribution over the states that look alike.

    Args:
        node: A model with two actions, of which 0 waits and 1 is served.
        discount: With this factor, between 0 and 1, the index is for the discounted cost, and else for the average.
        by_beliefs: If false, the index is that of the whole state, as if the hidden fields were seen.
        horizon: It is refused, since the index would depend on the slot.
        start: It is refused, since an index does not depend on the start.

    Returns:
        A row for each state: its fields, `whittle_index`, and `indexable`, which is false in the states that break
        the condition. The index is NaN where the node cannot be served, and −∞ where waiting is best at any price.
        With hidden state there is a row for each belief that the node can reach. A hidden field then holds its mean,
        and `belief` is a dict from its values, or from tuples of several fields' values, to their probabilities.
        If there are too many beliefs, the table has a grid of them, and this warns.

    Example:
        >>> table = freshma.whittle_indices(freshma.ARQ(delivery_probability=0.5))
        >>> table["whittle_index"][1:4].round(3).tolist(), bool(table["indexable"].all())
        ([1.0, 2.5, 4.5], True)
    """
    criterion = Criterion(discount, horizon, start)
    criterion.refuse_in("whittle_indices", "discount")
    check_node(node, "node")
    arm = arm_of(node)
    listed = belief_arm_of(arm if by_beliefs else arm.fully_observed())
    if not _fit_for_whittle([listed]):
        kind = "beliefs" if listed.arm.hides_state else "states"
        raise ModelTooLargeError(
            f"This {type(node).__name__} has {listed.num_states:,} {kind}, and the limit for Whittle's indices is "
            f"{_MOST_WHITTLE_STATES:,}. {node.advice_on_size()}."
        )
    if listed.resolution:
        warn(
            f"This {type(node).__name__} can reach too many beliefs to list. The table has a grid of "
            f"{len(listed.reached):,}, so its indices and `indexable` are approximate."
        )
    found = whittle_path(listed, criterion.discount)
    _warn_unless_indexable([listed], [found])
    return _table(listed, found)
