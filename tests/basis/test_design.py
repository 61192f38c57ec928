import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from xstpca.basis.design import CovariateEncoder, SpatialDesign
from xstpca.basis.thin_plate import ThinPlate
from xstpca.basis.time_terms import TimeTerms


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_full_rank_basis_interpolates_like_a_thin_plate_spline(rng):
    known, new, values = rng.uniform(size=(25, 2)), rng.uniform(size=(9, 2)), rng.normal(size=25)
    splines = ThinPlate.fit(known, 25)
    at_known, at_new = (np.c_[np.ones(len(p)), splines.evaluate(p)] for p in (known, new))
    expected = RBFInterpolator(known, values, kernel="thin_plate_spline")(new)
    np.testing.assert_allclose(at_new @ np.linalg.solve(at_known, values), expected, atol=1e-8)


@pytest.mark.parametrize(("n", "rank", "columns"), [(900, 10, 10), (8, 30, 7), (50, 0, 1)])
def test_basis_is_orthonormal_despite_collinear_or_surplus_columns(rng, n, rank, columns):
    position, covariate = rng.uniform(size=(n, 2)), rng.normal(size=(n, 1))
    covariates = np.hstack([covariate, 2 * covariate + 1])
    design, basis = SpatialDesign.fit(position, covariates, rank)
    np.testing.assert_allclose(basis.T @ basis, np.eye(columns), atol=1e-9)
    np.testing.assert_allclose(basis.sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(design.evaluate(position[:3], covariates[:3]), basis[:3], atol=1e-9)


def test_stations_on_a_line_or_at_one_point(rng):
    line = np.outer(rng.uniform(size=30), [1, 2])
    assert SpatialDesign.fit(line, np.zeros((30, 0)), 6)[1].shape == (30, 5)
    assert SpatialDesign.fit(np.ones((30, 2)), np.zeros((30, 0)), 6)[1].shape == (30, 0)


def test_unknown_values_count_as_average_and_are_named(rng):
    columns = {"height": rng.normal(size=30), "soil": rng.choice(["clay", "sand", "peat"], 30)}
    encoder = CovariateEncoder.fit(columns, 30)
    encoded = encoder.encode(columns, 30)
    np.testing.assert_allclose(encoded.T @ encoded / 30, np.eye(3), atol=1e-12)
    new = {"height": np.array([np.nan]), "soil": np.array(["chalk"])}
    with (
        pytest.warns(UserWarning, match="height.* 1 of 1"),
        pytest.warns(UserWarning, match="chalk"),
    ):
        encoder.require(new)
    np.testing.assert_array_equal(encoder.encode(new, 1), 0)
    with pytest.raises(ValueError, match="'soil'"):
        encoder.require({"height": columns["height"]})
    with pytest.raises(ValueError, match=r"soil.*categories"):
        encoder.require({"height": columns["height"], "soil": columns["height"]})


def test_screening_follows_the_papers_rules(rng):
    columns = {
        "good": rng.normal(size=100),
        "empty": np.full(100, np.nan),
        "flat": np.r_[np.zeros(80), rng.normal(size=20)],
        "spiky": np.r_[rng.normal(size=98), 500, 500],
    }
    assert CovariateEncoder.fit(columns, 100, screen=True).names == ("good",)
    with pytest.raises(ValueError, match=r"empty.*screen_covariates"):
        CovariateEncoder.fit(columns, 100)


def test_many_covariates_are_reduced_to_leading_components(rng):
    shared = rng.normal(size=30)
    columns = {f"c{i}": shared + 0.3 * rng.normal(size=30) for i in range(60)}
    encoded = CovariateEncoder.fit(columns, 30, n_components=2).encode(columns, 30)
    assert encoded.shape == (30, 2)
    assert abs(np.corrcoef(encoded[:, 0], shared)[0, 1]) > 0.99
    with pytest.warns(UserWarning, match="covariate_components"):
        assert CovariateEncoder.fit(columns, 30).transform.shape[1] == 10


@pytest.mark.parametrize(
    ("days", "columns"),
    [(np.zeros(1), 1), (np.arange(90.0), 2), (np.arange(0, 900.0, 3), 4), (np.arange(240) / 24, 6)],
)
def test_time_terms_are_those_the_record_supports(days, columns):
    basis = TimeTerms.fit(days).evaluate(days)
    np.testing.assert_allclose(basis.T @ basis, np.eye(columns), atol=1e-9)
