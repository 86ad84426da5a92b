"""An order in which to eliminate a chain's states that creates few new transitions: SuperLU's minimum degree.

On a chain without structure no order helps, and the search for one cannot be stopped. So a quick estimate comes first.
"""

import numpy as np
import scipy  # Its slow submodules load when they are first used.
from scipy import sparse
from scipy.sparse import csgraph

from freshma_planners.chains.gauss_seidel import OffDiagonal

# A state with this many times the mean number of neighbours, such as one that all others return to, goes last.
_HUB_DEGREE = 20
# In a grid of two or three dimensions, elimination takes at least this many times the cube of the width.
_WORK_PER_WIDTH = 4


def _width(graph: sparse.csr_array) -> float:
    """The most states at one distance from the first of their component. About so many end up linked to each other."""
    labels = csgraph.connected_components(graph, connection="strong")[1]
    distances = csgraph.dijkstra(graph, indices=np.unique(labels, return_index=True)[1], unweighted=True, min_only=True)
    return float(np.unique(labels * float(len(labels)) + distances, return_counts=True)[1].max())


def fill_reducing_order(transitions: OffDiagonal, most_work: float) -> np.ndarray | None:
    """None if the elimination would surely take more than `most_work` multiplications."""
    matrix = transitions.matrix()
    graph = (matrix + matrix.T).tocsr()
    degrees = np.diff(graph.indptr)
    is_hub = degrees > _HUB_DEGREE * max(degrees.mean(), 1)
    if is_hub.any():
        graph = graph[~is_hub][:, ~is_hub]
    graph.data[:] = 1.0
    if _WORK_PER_WIDTH * (_width(graph) + is_hub.sum()) ** 3 > most_work:
        return None
    # SciPy gives the order only with a factorisation. This incomplete one drops every entry, so it takes little time.
    dominant = (graph + 1e9 * sparse.eye_array(graph.shape[0])).T
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    position = scipy.sparse.linalg.spilu(dominant, drop_tol=0.5, fill_factor=1, **options).perm_c
    return np.concatenate([np.flatnonzero(~is_hub)[np.argsort(position)], np.flatnonzero(is_hub)])
