"""Nodes with hidden state, written as a user would write them."""

import dataclasses

import freshma


@freshma.compiled
def _poll(state, polled, p, chance, tally):
    # The fields count from 0, and the ages from 1 at the node and from 2 at the receiver.
    own_age, received_age = state[0] + 1, state[1] + 2
    tally[0] += received_age
    delivered = freshma.flip(chance, polled * p.delivery_probability)
    has_new_packet = freshma.flip(chance, p.arrival_probability)
    state[0] = 0 if has_new_packet else min(own_age + 1, p.max_age) - 1
    state[1] = min((own_age if delivered else received_age) + 1, p.max_age) - 2
    state[2] = delivered


@dataclasses.dataclass(frozen=True, kw_only=True)
class RandomArrivals(freshma.Model):
    """It keeps its newest packet, whose age the scheduler learns only by a delivery."""

    arrival_probability: float = freshma.real(0.4, "of a packet in a slot", above=0, most=1)
    delivery_probability: float = freshma.real(0.923987309719834, "of a poll", above=0, most=1)
    max_age: int = freshma.integer(50, "cap on both ages", least=3)

    stages = (_poll,)

    def fields(self):
        return {"own_age": self.max_age - 1, "received_age": self.max_age - 2, "delivered": 1}

    def hidden_fields(self):
        return ["own_age"]

    def action_names(self):
        return ["wait", "poll"]


@freshma.compiled
def _answer_request(state, commanded, p, chance, tally):
    age, requested, battery = state[0], state[1], state[2]
    sends = commanded * (battery > 0)
    state[0] = 0 if sends else min(age + 1, p.max_age - 1)
    tally[0] += requested * (state[0] + 1)
    state[2] = min(battery - sends + freshma.flip(chance, p.harvest_probability), p.battery_size)
    state[1] = freshma.flip(chance, p.request_probability)
    state[3] = sends * battery


@dataclasses.dataclass(frozen=True, kw_only=True)
class CachedSensor(freshma.Model):
    """A request costs the age of the cached reading. Only an update reports the battery's level."""

    harvest_probability: float = freshma.real(0.06, "of a unit of energy in a slot", above=0, most=1)
    request_probability: float = freshma.real(0.8, "of a request in a slot", above=0, most=1)
    battery_size: int = freshma.integer(2, "units of energy")
    max_age: int = freshma.integer(64, "cap on the age")

    stages = (_answer_request,)

    def fields(self):
        return {"age": self.max_age - 1, "requested": 1, "battery": self.battery_size, "reported": self.battery_size}

    def hidden_fields(self):
        return ["battery"]

    def action_names(self):
        return ["answer from the cache", "command an update"]


@freshma.compiled
def _send_blindly(state, sends, p, chance, tally):
    tally[0] += state[0]
    state[0] = 1 if freshma.flip(chance, sends * p.delivery_probability) else min(state[0] + 1, p.max_age)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NoFeedback(freshma.Model):
    """ARQ without acknowledgements. Every history of attempts gives another belief over the age."""

    delivery_probability: float = freshma.real(0.6, "of an attempt", above=0, most=1)
    max_age: int = freshma.integer(40, "cap on the age")

    stages = (_send_blindly,)

    def fields(self):
        return {"age": self.max_age}

    def hidden_fields(self):
        return ["age"]

    def action_names(self):
        return ["wait", "send"]
