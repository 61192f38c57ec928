"""``smooth``: the penalised smoother on its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from xstpca._runtime import single_blas_thread, warn
from xstpca.layout.calendars import repeat_for_samples
from xstpca.layout.mesh import Mesh
from xstpca.methods.fpca.basis import MeshBasis, UnitBasis
from xstpca.methods.fpca.family import given_smoothing, start_choice
from xstpca.methods.fpca.reduce import reduce_to_mesh
from xstpca.methods.fpca.tuning import Tuner
from xstpca.methods.fpca.warm_start import UnitDesign, WarmStartFit
from xstpca.methods.local.grid_validator import tuning_folds
from xstpca.model.evaluate import Context, evaluate
from xstpca.model.levels import stack_levels
from xstpca.model.request import Request

# The time basis has a knot for each step, up to this many.
_MOST_SPLINES = 120


def smooth(request: Request, smoothing: Any, mesh: Mesh | None) -> Any:
    if (levels := request.levels()) is not None:
        coordinate, parts = levels
        results = [smooth(part, smoothing, mesh) for part in parts]
        dims = request.ds[request.reading.names[0]].dims
        return stack_levels(results, coordinate.coords.to_dataset(), str(coordinate.dims[0]), dims)
    free = not given_smoothing(smoothing)
    fit_data, labels = replace(
        request, options={**request.options, "validation": "random"}
    ).fit_data()
    axes = fit_data.axes
    if axes.time is not None:  # the whole record is the one unit
        axes = replace(axes, time=repeat_for_samples(axes.time, 1))
        fit_data.cube = replace(fit_data.cube, axes=axes)
    with single_blas_thread():
        holdouts = tuning_folds(fit_data)[:5] if free else []
        reduced = reduce_to_mesh(fit_data, MeshBasis.of(axes, mesh), holdouts)
        design = UnitDesign(
            reduced, UnitBasis.of(axes.time, "sample" if axes.time else None, _MOST_SPLINES)
        )
        choice = start_choice(design, [0], smoothing)
        if free:
            tuner = Tuner(False, False, None, None)
            with tuner.bar:
                choice = tuner.improve(choice, [0], True, 1)
        path = WarmStartFit(design, reduced.sums, shrink=False)
        modes = path.fit(choice.smoothing, 0, 1e-18, 0)
    if not path.mean_converged:
        warn("The smoother did not converge. Raise smoothing.", RuntimeWarning)
    cube = replace(fit_data.cube, axes=replace(axes, domain=axes.inside & ~reduced.unreached))
    result = labels.data(evaluate(cube, Context(cube.axes, cube.scaling, modes), fill=False)[0])
    used = choice.smoothing[: 1 + (design.clock.n_splines > 1)]
    return result.assign_attrs(smoothing=np.array(used))
