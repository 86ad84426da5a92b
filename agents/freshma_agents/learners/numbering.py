"""Give each distinct observation a number, in the order in which they are met."""

import numpy as np

from freshma_env.compiling.caching import jit


@jit()
def _find_or_add(
    features: np.ndarray,
    masks: np.ndarray,
    fewest_actions: int,
    known: np.ndarray,
    known_masks: np.ndarray,
    slots: np.ndarray,
    count: int,
    indices: np.ndarray,
) -> int:
    """Write each row's index, or -1 if it allows too few actions; add the new rows, and return the new count.

    Features are passed as uint32, to compare their bits. `slots` is a hash table of the indices, with linear probing.
    """
    last_slot = np.uint64(len(slots) - 1)
    for row in range(len(features)):
        options = 0
        for action in range(masks.shape[1]):
            options += masks[row, action]
        if options < fewest_actions:
            indices[row] = -1
            continue
        key = np.uint64(0)
        for column in range(features.shape[1]):
            key = (key + np.uint64(features[row, column])) * np.uint64(0x9E3779B97F4A7C15)
        slot = (key >> np.uint64(40)) & last_slot
        while True:
            index = slots[slot]
            if index < 0:
                index = slots[slot] = count
                for column in range(features.shape[1]):
                    known[count, column] = features[row, column]
                for action in range(masks.shape[1]):
                    known_masks[count, action] = masks[row, action]
                count += 1
                break
            differences = 0
            for column in range(features.shape[1]):
                differences |= known[index, column] ^ features[row, column]
            for action in range(masks.shape[1]):
                differences |= known_masks[index, action] ^ masks[row, action]
            if differences == 0:
                break
            slot = (slot + np.uint64(1)) & last_slot
        indices[row] = index
    return count


class ObservationNumbers:
    """Observations with their masks, of which there is room for `capacity`."""

    def __init__(self, capacity: int, num_features: int, num_actions: int) -> None:
        self.features = np.empty((capacity, num_features), np.float32)
        self.masks = np.empty((capacity, num_actions), np.int8)
        self._slots, self.count = np.full(1 << (2 * capacity).bit_length(), -1, np.int32), 0

    def of(self, features: np.ndarray, masks: np.ndarray, fewest_actions: int = 1) -> np.ndarray:
        """Each row's number, or -1 if it allows too few actions. There must be room for every row."""
        numbers, known = np.empty(len(features), np.int32), (self.features.view(np.uint32), self.masks, self._slots)
        self.count = _find_or_add(features.view(np.uint32), masks, fewest_actions, *known, self.count, numbers)
        return numbers

    def clear(self) -> None:
        self._slots[:], self.count = -1, 0

    def with_capacity(self, capacity: int) -> "ObservationNumbers":
        larger = ObservationNumbers(capacity, self.features.shape[1], self.masks.shape[1])
        larger.of(self.features[: self.count], self.masks[: self.count])
        return larger
