"""One integer key for each tuple of the nodes' states, which is the same in any order of the nodes of a group.

A group's sorted entries are ranked in the combinatorial number system, and the groups' ranks are the digits of the
key. If every node is a group of its own, the key is the tuple's place in the product.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from freshma_planners.products.network import Groups


def num_sorted_tuples(sizes: Sequence[int], groups: Groups) -> int:
    return math.prod(math.comb(sizes[group[0]] + len(group) - 1, len(group)) for group in groups)


class TupleKeys:
    """Node i has entries from 0 to `sizes[i]` − 1. A tuple is sorted if those of each group ascend with the nodes."""

    def __init__(self, sizes: Sequence[int], groups: Groups) -> None:
        self.groups, self.count = groups, num_sorted_tuples(sizes, groups)
        self.terms = np.full((len(sizes), max(sizes)), np.iinfo(np.int64).max)
        """What each node's entry adds to the key."""
        self.earlier = np.full(len(sizes), -1)
        """The node before each one in its group, or −1."""
        stride = self.count
        for group in groups:
            stride //= num_sorted_tuples(sizes, [group])
            ranks = np.arange(sizes[group[0]])
            for node in group:
                self.terms[node, : len(ranks)], ranks = stride * ranks, np.cumsum(ranks)
            self.earlier[list(group[1:])] = group[:-1]

    def sorting(self, tuples: np.ndarray) -> np.ndarray:
        """For each place of the sorted tuple, the node whose entry it holds."""
        order = np.tile(np.arange(tuples.shape[1]), (len(tuples), 1))
        for group in (np.array(group) for group in self.groups if len(group) > 1):
            order[:, group] = group[tuples[:, group].argsort(axis=1, kind="stable")]
        return order

    def keys_of(self, tuples: np.ndarray) -> np.ndarray:
        ordered = np.take_along_axis(tuples, self.sorting(tuples), axis=1)
        return self.terms[np.arange(tuples.shape[1]), ordered].sum(axis=1)

    def tuples_of(self, keys: np.ndarray) -> np.ndarray:
        """They are sorted."""
        tuples, rest = np.empty((len(keys), len(self.terms)), np.int32), keys.copy()
        for group in self.groups:
            for node in reversed(group):
                tuples[:, node] = entries = self.terms[node].searchsorted(rest, side="right") - 1
                rest -= self.terms[node][entries]
        return tuples

    def num_unsorted(self, keys: np.ndarray) -> float:
        """How many tuples these keys stand for."""
        tuples = self.tuples_of(keys)
        run, orders = np.ones(tuples.shape, np.int16), np.ones(len(keys))
        for group in self.groups:
            for count, (before, node) in enumerate(itertools.pairwise(group), 2):
                run[:, node] += run[:, before] * (tuples[:, node] == tuples[:, before])
                orders *= count / run[:, node]
        return float(orders.sum())
