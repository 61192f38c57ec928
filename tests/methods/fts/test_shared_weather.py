import numpy as np
import pytest

from tests.gaussian import network


def shares_beyond_two_errors(n_years, change, standard_errors="shared"):
    shares = []
    for seed in range(0, 60, 5):
        gappy, _ = network(15, 73 * n_years, seed, freq="5D")
        data = gappy + change * (gappy.time.dt.year - 2020)
        model = data.stpca.fit(method="fts", n_modes=2, local=False, correlation="exponential")
        trends = model.trends(standard_errors=standard_errors)
        shares.append(float((abs(trends.change) > 2 * trends.change_se).mean()))
    return np.mean(shares)


@pytest.mark.parametrize("n_years", [2, 5])
def test_shared_weather_is_no_trend(n_years):
    assert shares_beyond_two_errors(n_years, 0.0) <= 0.1


@pytest.mark.slow
def test_the_papers_errors_take_it_for_one():
    assert shares_beyond_two_errors(5, 0.0, "paper") > 0.15


@pytest.mark.slow
def test_a_real_trend_is_found():
    assert shares_beyond_two_errors(5, 0.35) > 0.85


def test_an_unknown_kind_of_error_is_refused():
    model = network(8, 146, freq="5D")[0].stpca.fit(method="fts", n_modes=1, local=False)
    with pytest.raises(ValueError, match='"shared" or "paper"'):
        model.trends(standard_errors="robust")
