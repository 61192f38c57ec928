"""A fit in progress: the data, the common settings, and what has been read so far."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from xstpca._machine import require_memory
from xstpca._runtime import warn
from xstpca.blocks.reduce import Job, reduce
from xstpca.blocks.scratch import MapDraft
from xstpca.layout.axes import Axes
from xstpca.layout.cube import Block, Cube, NoObservationsError
from xstpca.layout.scaling import Scaling
from xstpca.layout.side_data import SideData
from xstpca.uncertainty.bounds import checked_bounds
from xstpca.validation import clouds, holdout, sample, survey
from xstpca.validation.holdout import Holdout
from xstpca.validation.survey import Survey

# What a fit's peak grows by with each pixel and variable, land included: masks alone for lazy data,
# and maps too for data in memory. Both are low, so that nothing is refused that could be done.
_LAZY_BYTES_PER_PIXEL = 8
_BYTES_PER_PIXEL = 40


@dataclass(frozen=True)
class Settings:
    """The options of ``fit`` that every family obeys."""

    n_modes: int | float | str = "auto"
    local: bool = True
    validation: str = "gaps"
    random_state: int = 0
    progress: bool | None = None
    local_field: Mapping[str, Any] | None = None
    rotated_modes: int | None = None
    bounds: Any = "auto"
    robust: bool | str = "auto"

    def __post_init__(self) -> None:
        n = self.n_modes
        is_count = isinstance(n, Integral) and not isinstance(n, bool) and int(n) >= 0
        is_share = isinstance(n, Real) and 0 < float(n) < 1
        if not (is_count or is_share or n in ("auto", "elbow")):
            raise ValueError(
                "n_modes must be a positive integer, a share of variance between 0 and 1, "
                f'"auto" or "elbow", not {n!r}.'
            )
        if is_count or is_share:
            object.__setattr__(self, "n_modes", int(n) if is_count else float(n))
        if self.validation not in holdout.SCHEMES:
            raise ValueError(f'validation must be "gaps" or "random", not {self.validation!r}.')
        if not isinstance(self.random_state, Integral) or self.random_state < 0:
            raise ValueError(f"random_state must be an integer from 0, not {self.random_state!r}.")
        if not isinstance(self.local, bool | np.bool_):
            raise ValueError(f"local must be True or False, not {self.local!r}.")
        object.__setattr__(self, "local", bool(self.local))
        object.__setattr__(self, "bounds", checked_bounds(self.bounds))
        if not isinstance(self.robust, bool | np.bool_) and self.robust != "auto":
            raise ValueError(f'robust must be True, False or "auto", not {self.robust!r}.')

    @property
    def is_robust(self) -> bool:
        """A published method alone takes the data as they are."""
        return self.local if self.robust == "auto" else bool(self.robust)


def survey_job(cube: Cube) -> Job:
    """Its result is for `survey.conclude`."""
    axes = cube.axes
    draft = MapDraft.of(2 * len(axes.species), axes.space, np.float64, cube.is_lazy)
    return Job(survey.tally, merge=survey.merge_tallies, maps=draft)


def warn_of_sentinels(data_survey: Survey) -> None:
    for value, count in data_survey.sentinels.items():
        warn(
            f"{count} values equal {value:g}, which looks like a code for missing data. "
            f"If it is, make them gaps with where(data != {value:g})."
        )


class FitData:
    """Every read of the data goes through ``read``, which also takes the survey and the sample.

    So asking for ``survey`` first costs one pass, and asking after a ``read`` costs none.
    """

    def __init__(
        self, cube: Cube, settings: Settings, quiet: bool = False, side_data: SideData | None = None
    ) -> None:
        self.cube = cube
        self.side_data = side_data or SideData()
        self.settings = settings
        self.quiet = quiet
        self.has_sentinels = False
        self._survey: Survey | None = None
        self._sample: list[Block] | None = None
        # Where some steps have their gaps, for the folds to imitate; packed to bits.
        self._missing = np.empty((0, 0, 0), np.uint8)

    def require_room_for_maps(self) -> None:
        """Refuse a grid whose maps cannot fit, before any of it is read."""
        axes = self.cube.axes
        if axes.space.is_dense:
            per_pixel = _LAZY_BYTES_PER_PIXEL if self.cube.is_lazy else _BYTES_PER_PIXEL
            require_memory(
                per_pixel * len(axes.species) * axes.space.size,
                f"A grid of {axes.space.size:,} pixels",
                "Fit a region, or coarsen the grid."
                + " Chunked data take a fifth of that." * (not self.cube.is_lazy),
            )

    @property
    def axes(self) -> Axes:
        """The axes with the domain. Without a mask that takes the survey."""
        if self.cube.axes.domain is None:
            self.read()
        return self.cube.axes

    @property
    def survey(self) -> Survey:
        if self._survey is None:
            self.read()
        assert self._survey is not None
        return self._survey

    @property
    def sample(self) -> list[Block]:
        """Windows of the data, in memory; all of it if ``is_small``."""
        while self._sample is None:
            self.read()
        return self._sample

    @sample.setter
    def sample(self, blocks: list[Block]) -> None:
        self._sample = blocks

    def rescale(self, scaling: Scaling, blocks: list[Block]) -> None:
        """Go on with a ``scaling`` that turns the sample into ``blocks``, and survey anew."""
        self.cube = replace(self.cube, scaling=scaling)
        self._sample = blocks
        self._survey = None

    @property
    def is_small(self) -> bool:
        return sample.is_small(self.cube.axes)

    def read(
        self, *jobs: Job, step_edges: Sequence[int] | None = None, whole_space: bool = False
    ) -> list[Any]:
        """The result of each job, from one pass over the data."""
        axes = self.cube.axes
        side_jobs = {}
        if self._survey is None:
            probes = sample.probe_patches(axes)
            side_jobs["tally"] = survey_job(self.cube)
            side_jobs["probes"] = sample.copying_job(probes, axes.space, gaps_only=True)
        # Patches of a large grid are placed where the domain is, so they must wait for it.
        can_place_sample = self.is_small or not axes.space.is_dense or axes.domain is not None
        if self._sample is None and can_place_sample:
            sampled = sample.sample_patches(axes)
            side_jobs["sample"] = sample.copying_job(sampled, axes.space, gaps_only=False)
        results = reduce(
            self.cube,
            [*jobs, *side_jobs.values()],
            step_edges=step_edges,
            whole_space=whole_space,
            progress=self.settings.progress,
        )
        side_results = dict(zip(side_jobs, results[len(jobs) :], strict=True))
        if "sample" in side_results:
            arrays = sample.pasted(side_results["sample"], sampled, len(axes.species))
            self._sample = list(map(Block, arrays, (patch.window(axes.space) for patch in sampled)))
        if "tally" in side_results:
            missing = sample.pasted(side_results["probes"], probes, len(axes.species))
            self._missing = np.concatenate([np.packbits(gaps, axis=2) for gaps in missing])
            del missing
            self._accept_survey(survey.conclude(side_results["tally"], axes))
        return results[: len(jobs)]

    def _accept_survey(self, new_survey: Survey) -> None:
        """Refuse data without values. Without a mask, the domain is where there are any."""
        axes = self.cube.axes
        where = "" if axes.domain is None else " inside the mask"
        if not new_survey.by_step.any():
            raise NoObservationsError(
                f'"{", ".join(axes.species[:3])}" has no observed value{where}. Check the '
                "variable, the selection, and any mask, valid range or quality threshold."
            )
        empty = [axes.species[k] for k in np.flatnonzero(~new_survey.by_step.any(axis=0))]
        if empty:
            raise NoObservationsError(
                f'"{", ".join(empty[:8])}" has no observed value{where}. Leave it out, as with '
                'dropna("species", how="all").',
                empty,
            )
        if not self.quiet and not self.has_sentinels:
            warn_of_sentinels(new_survey)
        self.has_sentinels |= bool(new_survey.sentinels)
        self._survey = new_survey
        if axes.domain is None:
            domain = axes.space.domain_of(new_survey.seen)
            if not axes.space.has_position.all():
                domain = domain & axes.space.has_position
            self.cube = replace(self.cube, axes=replace(axes, domain=domain))

    def standardize(self) -> None:
        """From now on, divide each species by its standard deviation."""
        unscaled = self.survey
        scale = unscaled.scale
        scaling = self.cube.scaling
        self.cube = replace(self.cube, scaling=replace(scaling, scale=scaling.scale * scale))
        self._survey = unscaled.divided(scale)
        if self._sample is not None:
            self._sample = copy.deepcopy(self._sample)
            for block in self._sample:
                block.divide(scale)

    def standardized(self, **settings: Any) -> FitData:
        """A copy that gives no warnings, with each species over its standard deviation."""
        duplicate = copy.copy(self)
        duplicate.settings = replace(self.settings, **settings)
        duplicate.quiet = True
        duplicate.standardize()
        return duplicate

    def folds(
        self, scheme: str | None = None, n_folds: int | None = None, most: int | None = None
    ) -> list[Holdout]:
        """Folds that hide different values, by default under the ``validation`` setting.

        Only the first ``most`` of them are made.
        """
        seed = int(self.settings.random_state)
        if (scheme or self.settings.validation) == "random":
            return holdout.random_folds(n_folds or holdout.RANDOM_FOLDS, seed)[:most]
        by_step = self.survey.by_step
        axes = self.axes
        if axes.space.gap_shape == "clouds":
            n_folds = n_folds or clouds.GAP_FOLDS
            return list(
                islice(clouds.cloud_folds(axes, self._missing, by_step, n_folds, seed), most)
            )
        missing = np.unpackbits(self._missing, axis=2, count=axes.space.size).view(bool)
        return holdout.station_folds(axes, missing, n_folds or holdout.RANDOM_FOLDS, seed)[:most]

    def on(self, values: np.ndarray, **settings: Any) -> FitData:
        """Other ``values`` (time, species, place) on the working scale, to fit without warnings."""
        axes = self.axes
        # A cube has two dimensions of space; the second may be of length 1.
        shape = (*values.shape[:2], *axes.space.shape, 1)[:4]
        no_scaling = Scaling.of(None, axes.species)
        new_settings = replace(self.settings, progress=False, **settings)
        return FitData(Cube(values.reshape(shape), axes, no_scaling), new_settings, quiet=True)
