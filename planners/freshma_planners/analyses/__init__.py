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
    """Run "fd-bandwidth", "mean-field-aoii", "mean-field-peak-aoii" or "aloha-aoii".

    Returns its figures by name, and under "parameters" the values that it used.
    """
    path = _ANALYSES[check_choice("analysis", analysis, list(_ANALYSES))]
    return pkgutil.resolve_name(f"{__name__}.{path}")(parameters)
