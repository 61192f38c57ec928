"""Predictive principal components (Jandarov et al., 2017).

Each mode minimises ‖X − (Zα/‖Zα‖)vᵀ‖², and X then loses its projection on v. With Q an
orthonormal basis of Z, the loadings are the right singular vectors of QᵀX, in order.
"""

import numpy as np


def predpca(projected: np.ndarray, n_modes: int) -> np.ndarray:
    """Unit loadings (mode, species), given QᵀX for complete, centred X."""
    return np.linalg.eigh(projected.T @ projected)[1][:, ::-1][:, :n_modes].T
