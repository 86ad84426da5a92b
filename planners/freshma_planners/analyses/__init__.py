"""Analyses: those for many nodes, which need no state space, and those of what a policy does."""

import pkgutil
from typing import Any

from freshma_env.modeling.parameters import check_choice

# By name, so that `solve` does not wait for the parts of SciPy that these import.
_ANALYSES = {
    "fd-bandwidth": "bandwidth:fd_bandwidth",
    "mean-field-aoii": "mean_field:mean_field_aoii",
    "mean-field-peak-aoii": "mean_field:mean_field_peak_aoii",
    "aloha-aoii": "aloha:aloha_aoii",
}


def analyze(analysis: str, /, **parameters: Any) -> dict[str, Any]:
    """Run one of the analyses that need no state space over all nodes.

    Args:
        analysis: One of these names.

            - "fd-bandwidth": FD's best fixed `reservation_bandwidth`, its metrics and the stable range.
            - "aloha-aoii": the exact `average_aoii` of Aloha with no age cap, for any number of nodes.
            - "mean-field-aoii": the mean-field approximation of that, beside `exact_average_aoii`.
            - "mean-field-peak-aoii": the mean-field `peak_aoii` and `loss_rate` of nodes with buffers.
        **parameters: `num_nodes`, `arrival_rate` and `packet_size`. "mean-field-peak-aoii" also takes `buffer_size`
            and `max_iterations`, and "fd-bandwidth" takes all of FD's parameters except its bandwidths.

    Returns:
        The results by name, and under "parameters" the values that were used.

    Example:
        >>> import freshma
        >>> round(freshma.analyze("aloha-aoii", num_nodes=100, arrival_rate=0.2)["average_aoii"], 2)
        8.65
    """
    path = _ANALYSES[check_choice("analysis", analysis, list(_ANALYSES))]
    return pkgutil.resolve_name(f"{__name__}.{path}")(parameters)
