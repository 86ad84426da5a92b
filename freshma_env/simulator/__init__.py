"""A discrete-event simulator of a network of separate nodes, with every packet's arrival time.

It checks the chains, so it shares none of their dynamics. A packet waits in its node's buffer. Enough
packets trigger a request, which contends in the reservation queue, waits in the transmission queue, and at
the head takes the node's oldest packets along.

In the compiled functions, `net` is the `NetworkState`, and `s` is its record of scalars, `net.scalars[0]`.
"""
