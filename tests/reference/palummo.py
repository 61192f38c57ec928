"""Section 4 of Palummo et al. (2024), dense and step by step. Columns run over (time, place)."""

import numpy as np


def penalty(mass, stiffness, time_mass, time_roughness, smoothing):
    """Equation 6."""
    in_space = stiffness.T @ np.linalg.solve(mass, stiffness)
    return smoothing[0] * np.kron(time_mass, in_space) + smoothing[1] * np.kron(
        time_roughness, mass
    )


def objective(data, basis, roughness, signal):
    """Equation 9."""
    return np.nansum((data - signal @ basis.T) ** 2) + np.trace(signal @ roughness @ signal.T)


def smooth_mean(data, basis, roughness):
    seen = ~np.isnan(data)
    system = basis.T @ (seen.sum(axis=0)[:, None] * basis) + len(data) * roughness
    return np.linalg.solve(system, basis.T @ np.nansum(data, axis=0))


def _one_mode(imputed, basis, smoother):
    """Alternate propositions 2 and 3."""
    scores = np.linalg.svd(imputed, full_matrices=False)[0][:, 0]
    for _ in range(500):
        coefficients = smoother @ imputed.T @ scores
        new = imputed @ basis @ coefficients
        new /= np.linalg.norm(new)
        scores, change = new, np.abs(new - scores).max()
        if change < 1e-13:
            break
    return scores, smoother @ imputed.T @ scores


def majorise_minimise(data, basis, roughness, n_modes, project=False):
    """The signal U at convergence, and the objective on the way there.

    Each mode is taken from what the earlier ones leave. The paper subtracts their smooth fit. With
    `project` their scores are projected out instead, which minimises the majoriser exactly.
    """
    smoother = np.linalg.solve(basis.T @ basis + roughness, basis.T)
    signal, history = np.zeros((len(data), basis.shape[1])), []
    for rank in range(1, n_modes + 1):
        for _ in range(3000):
            left = np.where(np.isnan(data), signal @ basis.T, data)
            new = np.zeros_like(signal)
            for _ in range(rank):
                scores, coefficients = _one_mode(left, basis, smoother)
                new += np.outer(scores, coefficients)
                left = left - np.outer(scores, scores @ left if project else basis @ coefficients)
            signal, change = new, np.abs(new - signal).max()
            history.append(objective(data, basis, roughness, signal))
            if change < 1e-10:
                break
    return signal, history
