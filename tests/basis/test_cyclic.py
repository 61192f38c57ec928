import numpy as np
import pytest

from xstpca.basis.cyclic import cyclic_basis, cyclic_gram


def test_splines_sum_to_one_and_join_smoothly():
    np.testing.assert_allclose(cyclic_basis(np.linspace(-1, 2, 50), 7).sum(axis=1), 1)
    for derivative in range(3):
        start, end = cyclic_basis(np.array([0, 1 - 1e-12]), 7, derivative)
        np.testing.assert_allclose(start, end, atol=1e-7)


def test_gram_matrices_integrate_a_sine():
    phases = np.linspace(0, 1, 400, endpoint=False)
    sine = np.linalg.lstsq(cyclic_basis(phases, 40), np.sin(2 * np.pi * phases))[0]
    assert sine @ cyclic_gram(40) @ sine == pytest.approx(0.5)
    assert sine @ cyclic_gram(40, 2) @ sine == pytest.approx((2 * np.pi) ** 4 / 2, rel=1e-4)


def test_too_few_splines():
    with pytest.raises(ValueError, match="at least 4"):
        cyclic_basis(np.zeros(1), 3)
