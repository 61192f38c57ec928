"""``smooth``: the penalised smoother on its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from xstpca._runtime import single_blas_thread, warn
from xstpca.basis.mesh import Mesh
from xstpca.layout.calendars import repeat_for_samples
from xstpca.models.evaluate import Context, evaluate
from xstpca.models.fitting import Request
from xstpca.models.fpca.basis import Clock, MeshBasis
from xstpca.models.fpca.family import given_smoothing, start_choice
from xstpca.models.fpca.path import Design, Path
from xstpca.models.fpca.reduce import reduce_to_mesh
from xstpca.models.fpca.tuning import Tuner
from xstpca.models.levels import stack_levels
from xstpca.models.remainders.grid_bench import tuning_folds

# The time basis has a knot for each step, up to this many.
_MOST_SPLINES = 120


def smooth(request: Request, smoothing: Any, mesh: Mesh | None) -> Any:
    if (levels := request.levels()) is not None:
        coordinate, parts = levels
        results = [smooth(part, smoothing, mesh) for part in parts]
        dims = request.ds[request.reading.names[0]].dims
        return stack_levels(results, coordinate.coords.to_dataset(), str(coordinate.dims[0]), dims)
    free = not given_smoothing(smoothing)
    study, labels = replace(request, options={**request.options, "validation": "random"}).study()
    axes = study.axes
    if axes.time is not None:  # the whole record is the one unit
        axes = replace(axes, time=repeat_for_samples(axes.time, 1))
        study.field = replace(study.field, axes=axes)
    with single_blas_thread():
        holdouts = tuning_folds(study)[:5] if free else []
        reduced = reduce_to_mesh(study, MeshBasis.of(axes, mesh), holdouts)
        design = Design(
            reduced, Clock.of(axes.time, "sample" if axes.time else None, _MOST_SPLINES)
        )
        choice = start_choice(design, [0], smoothing)
        if free:
            tuner = Tuner(False, False, None, None)
            with tuner.bar:
                choice = tuner.improve(choice, [0], True, 1)
        path = Path(design, reduced.sums, shrink=False)
        modes = path.fit(choice.smoothing, 0, 1e-18, 0)
    if not path.mean_converged:
        warn("The smoother did not converge. Raise smoothing.", RuntimeWarning)
    field = replace(study.field, axes=replace(axes, domain=axes.inside & ~reduced.unreached))
    result = labels.data(evaluate(field, Context(field.axes, field.scaling, modes), fill=False)[0])
    used = choice.smoothing[: 1 + (design.clock.n_splines > 1)]
    return result.assign_attrs(smoothing=np.array(used))
