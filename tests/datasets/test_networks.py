import pytest
import xarray as xr

from xstpca.datasets import air_quality_network, king_network


@pytest.mark.parametrize("make", [air_quality_network, king_network])
def test_seeded_and_checked(make):
    xr.testing.assert_identical(make(5, 2), make(5, 2))
    assert not make(5, 2).equals(make(5, 2, random_state=1))
    with pytest.raises(ValueError, match="at least 1"):
        make(0)
    with pytest.raises(ValueError, match="missing must be a share"):
        make(missing=20)


def test_the_truth_lies_behind_the_data():
    king, air = king_network(), air_quality_network()
    assert float((king.value - king.signal).var()) == pytest.approx(0.06, rel=0.03)
    assert float(abs(air.pm10 - air.truth).max()) == 0
    assert float(air.pm10.isnull().mean()) == pytest.approx(0.25, abs=0.06)
