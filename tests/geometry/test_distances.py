import numpy as np
import pytest
from scipy.spatial.distance import cdist

from xstpca.geometry.grid import Grid
from xstpca.geometry.lags import CODED_LAGS, lag_classes, lag_codes
from xstpca.geometry.points import Points


def test_codes_keep_lags_to_a_few_percent():
    lags = np.r_[0, np.geomspace(0.02, 1e6, 200), np.inf]
    np.testing.assert_allclose(CODED_LAGS[lag_codes(lags)], lags, rtol=0.045)
    assert lag_classes(lag_codes(np.array([0.3, 1, 1.5, 2, 5, np.inf]))).tolist() == [
        *(1, 1, 2, 2, 8, np.inf)
    ]


@pytest.mark.parametrize(
    "space",
    [
        Grid((9, 30), np.arange(30.0)[None], np.arange(9.0)[:, None]),
        Points.at(np.random.default_rng(0).uniform(0, 10, (40, 2)), geographic=False),
    ],
    ids=["grid", "stations"],
)
def test_distances_to_data_are_those_of_a_plain_search(space):
    shares = np.array([0.3, 0.9, 0.97, 1])[:, None]
    gaps = np.random.default_rng(1).random((4, space.size)) < shares
    among = cdist(space.points(), space.points())
    wanted = [among[:, ~step].min(axis=1, initial=np.inf) for step in gaps]
    codes = space.distances_to_data(gaps, np.arange(space.size), spacing=1.0)
    np.testing.assert_allclose(CODED_LAGS[codes], wanted, rtol=0.045)
