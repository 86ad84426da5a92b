"""Fit a few if-then lines, the leaves of a decision tree, to the loss of each choice in each state.

This is cost-sensitive classification. CART splits by impurity and not by loss, so several trees are grown too large,
and each is then pruned to its subtree of least loss by dynamic programming.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

# Before pruning, a tree has this many leaves for each line that is wanted.
_GROWTH = 6


@dataclasses.dataclass(frozen=True)
class Line:
    limits: dict[int, tuple[float, float]]
    """The least and the greatest value of some of the quantities, by column."""
    choice: int

    def holds(self, quantities: np.ndarray) -> np.ndarray:
        holding = np.ones(len(quantities), bool)
        for column, (least, most) in self.limits.items():
            holding &= (least <= quantities[:, column]) & (quantities[:, column] <= most)
        return holding

    def on_values(self, ranges: Sequence[np.ndarray]) -> "Line":
        """The same line in the quantities' values, if its limits are numbers of their `seen_ranges`."""

        def value(column: int, limit: float, end: int) -> float:
            return limit if math.isinf(limit) else float(ranges[column][int(limit), end])

        limits = {key: (value(key, least, 0), value(key, most, 1)) for key, (least, most) in self.limits.items()}
        return Line(limits, self.choice)

    def sentence(self, names: Sequence[str], quantities: np.ndarray, choices: Sequence[str]) -> str:
        """`quantities` shows the values that occur, so that a limit at the end of their range is an equality."""
        conditions = []
        for column, (least, most) in self.limits.items():
            name, values = names[column], quantities[:, column]
            if max(least, values.min()) == min(most, values.max()):
                conditions.append(f"{name} = {max(least, values.min()):.0f}")
            elif least == -math.inf or most == math.inf:
                conditions.append(f"{name} ≥ {least:.0f}" if most == math.inf else f"{name} ≤ {most:.0f}")
            else:
                conditions.append(f"{least:.0f} ≤ {name} ≤ {most:.0f}")
        return (
            f"if {' and '.join(conditions)} then {choices[self.choice]}"
            if conditions
            else f"always {choices[self.choice]}"
        )


def seen_ranges(values: np.ndarray, seen: np.ndarray | None) -> np.ndarray:
    """Shape (ranges, 2): the narrowest ranges of a quantity that an observer can tell apart, in rising order.

    `seen` numbers each state's observation, and is None if all differ. A hidden field has a single range. A feature
    that saturates has one for each value under its cap, and one for the rest.
    """
    if seen is None:
        return np.repeat(np.unique(values)[:, None], 2, axis=1)
    order = np.argsort(seen, kind="stable")
    starts = np.flatnonzero(np.diff(seen[order], prepend=-1))
    least, most = np.minimum.reduceat(values[order], starts), np.maximum.reduceat(values[order], starts)
    order = np.argsort(least, kind="stable")
    least, most = least[order], np.maximum.accumulate(most[order])
    apart = least[1:] > most[:-1]
    return np.column_stack([least[np.append(True, apart)], most[np.append(apart, True)]])


Fit = tuple[float, list[Line]]
"""Lines that cover each state once, and their summed loss."""


def _prune(
    tree: Any, node_losses: np.ndarray, node: int, limits: dict[int, tuple[float, float]], most: int
) -> dict[int, Fit]:
    """For each number of lines up to `most`, the best that the tree's splits under `node` allow."""
    losses = node_losses[node]
    # The first of the choices that tie but for rounding.
    choice = int(np.argmax(losses <= losses.min() * (1 + 1e-9)))
    fits = {1: (float(losses[choice]), [Line(limits, choice)])}
    if tree.children_left[node] < 0 or most == 1:
        return fits
    column, split = int(tree.feature[node]), math.floor(tree.threshold[node])
    least, greatest = limits.get(column, (-math.inf, math.inf))
    below = _prune(tree, node_losses, tree.children_left[node], {**limits, column: (least, split)}, most - 1)
    above = _prune(tree, node_losses, tree.children_right[node], {**limits, column: (split + 1, greatest)}, most - 1)
    for low_loss, low_lines in below.values():
        for high_loss, high_lines in above.values():
            count = len(low_lines) + len(high_lines)
            if count <= most and low_loss + high_loss < fits.get(count, (math.inf,))[0]:
                fits[count] = (low_loss + high_loss, low_lines + high_lines)
    return fits


def _grown_trees(quantities: np.ndarray, losses: np.ndarray, leaves: int, seed: int) -> Iterator[Any]:
    from sklearn.tree import DecisionTreeClassifier

    # A state's label is its best choice, or among ties the best one overall. Its weight is what other choices lose.
    favourites = np.argsort(losses.sum(axis=0), kind="stable")
    ranked = losses[:, favourites] - losses.min(axis=1, keepdims=True)
    labels = ranked.argmin(axis=1)
    least_loss = np.where(ranked > 0, ranked, ranked.max(axis=1, keepdims=True)).min(axis=1)
    for weights in (ranked.mean(axis=1), least_loss, ranked[:, 0] + least_loss):
        for criterion, feature_fraction in (("gini", None), ("entropy", None), ("gini", 0.5), ("entropy", 0.5)):
            tree = DecisionTreeClassifier(
                criterion=criterion, max_leaf_nodes=leaves, max_features=feature_fraction, random_state=seed
            )
            yield tree.fit(quantities, labels, weights / weights.max() if weights.any() else None)


def fit_lines(quantities: np.ndarray, losses: np.ndarray, most: int, line_penalty: float, seed: int) -> Fit:
    """At most `most` lines with a small summed loss, each of which saves `line_penalty` or more.

    `quantities` has shape (states, quantities) and holds integers; `losses` has shape (states, choices).
    """
    fits: list[Fit] = []
    for tree in _grown_trees(quantities, losses, _GROWTH * most, seed):
        fits += _prune(tree.tree_, tree.decision_path(quantities).T @ losses, 0, {}, most).values()
    return min(fits, key=lambda fit: fit[0] + line_penalty * len(fit[1]))
