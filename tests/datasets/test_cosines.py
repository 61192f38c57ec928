import runpy
from pathlib import Path

import numpy as np
import pytest

from xstpca.datasets import cosine_fields


@pytest.mark.parametrize(("censoring", "changes"), [("independent", 0.5), ("dependent", 0.05)])
def test_half_is_hidden_scattered_or_in_patches(censoring, changes):
    gaps = cosine_fields(censoring=censoring)["value"].isnull()
    assert float(gaps.mean()) == pytest.approx(0.5, abs=0.03)
    assert float(abs(gaps.astype(int).diff("x")).mean()) == pytest.approx(changes, abs=0.02)


def test_waves_are_orthonormal_and_noise_is_a_tenth_of_the_range():
    ds = cosine_fields(4, 41, censoring=None)
    waves = ds["true_components"].values.reshape(3, -1)
    np.testing.assert_allclose(waves @ waves.T / waves.shape[1], np.eye(3), atol=0.08)
    noise = (ds["value"] - ds["truth"]).std(skipna=False)
    assert float(noise) == pytest.approx(0.1 * np.ptp(ds["truth"].values), rel=0.01)


@pytest.mark.slow
def test_fpca_halves_the_error_of_dineof_in_the_papers_script():
    script = Path(__file__).parents[2] / "examples" / "papers" / "palummo_simulation.py"
    errors, ds = runpy.run_path(str(script))["errors"], cosine_fields(censoring="dependent")
    fpca, dineof = errors(ds, "fpca"), errors(ds, "dineof")
    assert fpca["signal"] <= 0.5 * dineof["signal"]
    assert fpca["angle"] < dineof["angle"]


def test_an_unknown_censoring_is_refused():
    with pytest.raises(ValueError, match="censoring"):
        cosine_fields(censoring="cloud")
