"""``smooth``: the penalised smoother on its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from xstpca._runtime import single_blas_thread, warn
from xstpca.layout.calendars import repeat_for_samples
from xstpca.methods.fpca.basis import UnitBasis
from xstpca.methods.fpca.family import given_smoothing, starting_settings
from xstpca.methods.fpca.mesh_choice import check_vertical_scale, choose_mesh
from xstpca.methods.fpca.reduce import reduce_to_mesh
from xstpca.methods.fpca.tuning import Tuner
from xstpca.methods.fpca.warm_start import UnitDesign, WarmStartFit
from xstpca.methods.local.grid_validator import tuning_folds
from xstpca.model.by_level import stack_levels
from xstpca.model.context import Context
from xstpca.model.evaluate import evaluate
from xstpca.model.request import Request

# The time basis has a knot for each step, up to this many splines. Each is a system to solve.
_MOST_SPLINES = 120
# The smoothing is chosen on at most so many of the random folds. A judgement, to bound the time.
_MOST_FOLDS = 5
# The mean is the result here, so it is solved for closely: to a relative residual of 1e-9.
_TOLERANCE = 1e-18


def smooth(request: Request, smoothing: Any, vertical_scale: Any) -> Any:
    """The smooth mean of a functional PCA without modes, whose one unit is the whole record."""
    levels = request.levels()
    if levels is not None:
        coordinate, level_requests = levels
        by_level = [smooth(of_level, smoothing, vertical_scale) for of_level in level_requests]
        dims = request.ds[request.reading.names[0]].dims
        return stack_levels(by_level, coordinate.coords.to_dataset(), str(coordinate.dims[0]), dims)
    tune_smoothing = not given_smoothing(smoothing)
    check_vertical_scale(vertical_scale)
    options = {**request.options, "validation": "random", "local": False}
    fit_data, labels = replace(request, options=options).fit_data("fpca")
    axes = fit_data.axes
    if axes.time is not None:
        axes = replace(axes, time=repeat_for_samples(axes.time, 1))
        fit_data.cube = replace(fit_data.cube, axes=axes)

    with single_blas_thread():
        holdouts = tuning_folds(fit_data)[:_MOST_FOLDS] if tune_smoothing else []
        basis, stretches = choose_mesh(fit_data, options["mesh"], vertical_scale, tune_smoothing)
        reduced = reduce_to_mesh(fit_data, basis, holdouts)
        unit_basis = UnitBasis.of(axes.time, "sample" if axes.time else None, _MOST_SPLINES)
        design = UnitDesign(reduced, unit_basis)
        settings = starting_settings(design, ranks=[0], smoothing=smoothing)
        if tune_smoothing:
            tuner = Tuner(
                shrink=False, detrend=False, validator=None, progress=None, stretches=stretches
            )
            with tuner.bar:
                settings = tuner.improve(settings, ranks=[0], tune_smoothing=True, rounds=1)
        mean_fit = WarmStartFit(settings.design, reduced.sums, shrink=False)
        modes = mean_fit.fit(settings.smoothing, rank=0, tolerance=_TOLERANCE, max_iter=0)
    if not mean_fit.mean_converged:
        warn("The smoother did not converge. Raise smoothing.", RuntimeWarning)

    cube = replace(fit_data.cube, axes=replace(axes, domain=axes.inside & ~reduced.unreached))
    context = Context(cube.axes, cube.scaling, modes)
    smoothed = labels.data(evaluate(cube, context, fill=False)[0])
    smoothing_used = settings.smoothing if unit_basis.n_splines > 1 else settings.smoothing[:1]
    attrs: dict[str, Any] = {"smoothing": np.array(smoothing_used)}
    if modes.basis.vertical_scale is not None:
        attrs["vertical_scale"] = modes.basis.vertical_scale
    return smoothed.assign_attrs(attrs)
