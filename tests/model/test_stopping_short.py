"""A solver that stops short says so, and a quiet fit stays quiet."""

import pytest
from scipy.optimize import minimize

from tests.cases import case
from tests.cubes import cloudy_cube
from xstpca import _runtime
from xstpca.fields import multigrid
from xstpca.methods.species import proprpca_krige

CLOUDY = cloudy_cube()[0]
OPTIONS = {"n_modes": 2, "smoothing": 10.0, "period": None}


def test_the_local_field_of_a_grid(monkeypatch):
    sound = CLOUDY.stpca.fit(**OPTIONS)
    assert sound.diagnostics.converged
    monkeypatch.setattr(multigrid, "_MAX_ITERATIONS", 1)
    with pytest.warns(RuntimeWarning, match="local field's solver did not converge"):
        sound.fill()
    with pytest.warns(RuntimeWarning, match="local field's solver did not converge"):
        model = CLOUDY.stpca.fit(**sound.params)
    assert not model.diagnostics.converged
    assert "did not converge" in repr(model)


def test_a_failed_line_search(monkeypatch):
    def misled(objective, *args, **options):
        def with_wrong_gradient(point):
            value, gradient = objective(point)
            return value, -gradient

        return minimize(with_wrong_gradient, *args, **options)

    monkeypatch.setattr(proprpca_krige, "minimize", misled)
    ds, var, options = case("proprpca-krige")
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not ds.stpca.fit(var, **options).diagnostics.converged


@pytest.mark.parametrize("progress", [False, True])
def test_the_progress_setting_holds_for_the_models_calls(progress, monkeypatch, capsys):
    monkeypatch.setitem(_runtime.sys.modules, "ipykernel", None)  # as if someone were watching
    monkeypatch.setattr(_runtime, "_BAR_DELAY_SECONDS", 0 if progress is False else 99)
    model = cloudy_cube(96, 5, 5)[0].stpca.fit(progress=progress, **OPTIONS).rotate()
    capsys.readouterr()
    model.fill()
    assert ("fill" in capsys.readouterr().err) == progress
