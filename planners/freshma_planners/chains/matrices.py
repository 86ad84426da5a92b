"""Small operations on sparse matrices in compressed sparse row (CSR) form."""

import numpy as np
from scipy import sparse

CSRArrays = tuple[np.ndarray, np.ndarray, np.ndarray]
"""SciPy's `indptr`, `indices` and `data`, which is how compiled code takes a matrix."""


def unsigned(matrix: sparse.csr_array) -> CSRArrays:
    """The arrays with unsigned indices, which numba does not check for being negative."""
    starts, columns = (index.astype(np.int32, copy=False) for index in (matrix.indptr, matrix.indices))
    return starts.view(np.uint32), columns.view(np.uint32), matrix.data


def sparsified(matrix: sparse.csr_array, cutoff: float) -> sparse.csr_array:
    """A copy without the entries under `cutoff`."""
    result = matrix.copy()
    result.data[result.data < cutoff] = 0.0
    result.eliminate_zeros()
    return result


def row_of_entry(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def with_columns(matrix: sparse.csr_array, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The same entries in other columns."""
    return sparse.csr_array((matrix.data, columns.astype(np.int32), matrix.indptr), shape=(matrix.shape[0], width))
