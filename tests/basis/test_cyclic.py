import numpy as np
import pytest

from xstpca.basis.cyclic import closing, cycle_basis, cycle_gram


def test_splines_sum_to_one_and_closed_ones_join_smoothly():
    np.testing.assert_allclose(cycle_basis(np.linspace(-1, 2, 50), 7).sum(axis=1), 1)
    for derivative in range(3):
        start, end = cycle_basis(np.array([0, 1 - 1e-12]), 7, derivative) @ closing(7)
        np.testing.assert_allclose(start, end, atol=1e-7)


def test_gram_matrices_integrate_a_cubic():
    phases = np.linspace(0, 1, 50, endpoint=False)
    cubic = np.linalg.lstsq(cycle_basis(phases, 6), phases**3)[0]
    assert cubic @ cycle_gram(6) @ cubic == pytest.approx(1 / 7)
    assert cubic @ cycle_gram(6, 2) @ cubic == pytest.approx(12)
