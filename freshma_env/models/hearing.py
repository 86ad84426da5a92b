"""A model with what its receiver noticed in the last slot: few enough states to list, unlike the receiver's view."""

from typing import Any

import numpy as np

from freshma_env.compiling.specialising import compiled
from freshma_env.models.node_slot import ERASED, NOTHING_ENDED
from freshma_env.models.polling import Polling
from freshma_env.models.receiver import MEMORY, ReceiverView
from freshma_env.models.resolvers import COLLISION, NO_RESERVATION_SLOT, SUCCESS

# The feedback is stored less NO_RESERVATION_SLOT, so that the empty state has heard nothing.
HEARD, ENDING = range(2)


@compiled
def listen(state: np.ndarray, noticed: Any, p: Any) -> None:
    if isinstance(noticed, tuple):
        state[HEARD], state[ENDING] = noticed[0] - NO_RESERVATION_SLOT, noticed[1]
    else:
        state[HEARD] = noticed - NO_RESERVATION_SLOT


class Hearing(ReceiverView):
    """`Hearing.of(model)` runs the model's own stages. The receiver's memory is a function of what this keeps."""

    role = "Hearing"
    listen = listen

    def memory_fields(self) -> dict[str, int]:
        unused = {f"unused_{place}": 0 for place in range(ENDING + 1, MEMORY)}
        return {"last_heard": COLLISION - NO_RESERVATION_SLOT, "last_ending": ERASED, **unused}

    def fewest_states(self) -> float:
        return self.hidden.fewest_states()


def inferred_fields(hidden: Any) -> list[int]:
    """The fields that no observation shows, but that follow from the receiver's actions and the feedback."""
    names = ("wasted", "sender") if isinstance(hidden, Polling) else ("wasted",)
    return [place for place, name in enumerate(hidden.fields()) if name in names]


def shown_as(states: np.ndarray) -> dict[str, np.ndarray]:
    """The receiver's features that tell what these states of `Hearing` noticed. NaN: the feature is older news."""
    heard, ending = states[:, HEARD] + NO_RESERVATION_SLOT, states[:, ENDING]
    return {
        "success_0": np.where(heard == NO_RESERVATION_SLOT, np.nan, heard == SUCCESS),
        "collision_0": np.where(heard == NO_RESERVATION_SLOT, np.nan, heard == COLLISION),
        "erased": np.where(ending == NOTHING_ENDED, np.nan, ending == ERASED),
    }
