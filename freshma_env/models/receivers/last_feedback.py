"""The observation model of a receiver's POMDP: a model whose state also holds the last slot's feedback.

Its transitions give the joint distribution of the next state and the observation. Unlike the receiver's view,
which keeps a longer memory, it has few enough states to enumerate.
"""

import numpy as np

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.modeling.model import Model
from freshma_env.models.protocols.node_slot import ERASED, NOTHING_ENDED
from freshma_env.models.protocols.polling import Polling
from freshma_env.models.protocols.resolvers import COLLISION, NO_RESERVATION_SLOT, SUCCESS
from freshma_env.models.receivers.receiver import MEMORY, ReceiverView

# The feedback is stored minus NO_RESERVATION_SLOT, so that 0, as in the empty state, means no feedback.
FEEDBACK, DELIVERY = range(2)


@compiled
def update_memory(state: np.ndarray, signal: int | tuple[int, int], p: Constants) -> None:
    if isinstance(signal, tuple):
        state[FEEDBACK], state[DELIVERY] = signal[0] - NO_RESERVATION_SLOT, signal[1]
    else:
        state[FEEDBACK] = signal - NO_RESERVATION_SLOT


class LastFeedback(ReceiverView):
    """`LastFeedback.of(model)` runs the model's own stages. The receiver's memory is a function of what this keeps."""

    role = "LastFeedback"
    update_memory = update_memory

    def memory_fields(self) -> dict[str, int]:
        unused = {f"unused_{index}": 0 for index in range(DELIVERY + 1, MEMORY)}
        return {"last_feedback": COLLISION - NO_RESERVATION_SLOT, "last_delivery": ERASED, **unused}

    def fewest_states(self) -> float:
        return self.hidden.fewest_states()


def inferred_fields(hidden: Model) -> list[int]:
    """The fields that no observation shows, but that follow from the receiver's actions and the feedback."""
    names = ("wasted", "sender") if isinstance(hidden, Polling) else ("wasted",)
    return [index for index, name in enumerate(hidden.fields()) if name in names]


def shown_as(states: np.ndarray) -> dict[str, np.ndarray]:
    """The receiver's features that show the last slot's observation. NaN where that slot left a feature unchanged."""
    feedback, delivery = states[:, FEEDBACK] + NO_RESERVATION_SLOT, states[:, DELIVERY]
    return {
        "success_0": np.where(feedback == NO_RESERVATION_SLOT, np.nan, feedback == SUCCESS),
        "collision_0": np.where(feedback == NO_RESERVATION_SLOT, np.nan, feedback == COLLISION),
        "erased": np.where(delivery == NOTHING_ENDED, np.nan, delivery == ERASED),
    }
