"""How a data set unfolds into a matrix of units by features, and how a solution folds back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xstpca._machine import require_memory
from xstpca.basis.design import CovariateEncoder
from xstpca.layout.axes import Axes, Window
from xstpca.layout.cube import Block
from xstpca.methods.completion.scoring import LowRankSolution
from xstpca.methods.lowrank.modes import ModesByPlace, ModesBySpecies, inverse_distance, place_scale
from xstpca.methods.lowrank.pca import positive_signs
from xstpca.validation.survey import Survey

# With fewer places than this, and more steps than places, a bootstrap draws steps: a judgement.
_FEWEST_BOOTSTRAP_PLACES = 10
# A rough allowance for the scores and components: three float64 copies.
_BYTES_PER_ENTRY = 24.0
# Guards a division.
_TINY = 1e-150


def is_by_species(axes: Axes) -> bool:
    return len(axes.species) > 1 and (axes.time is None or axes.time.sample is None)


@dataclass(frozen=True)
class Unfolding:
    """Rows are (step, place) and columns species; or rows are units and columns all the rest.

    Only places that are ``seen`` at least once take part. Values are taken about an ``offset``,
    by (species, place), so that their level costs no precision.
    """

    axes: Axes
    seen: np.ndarray
    offset: np.ndarray
    n_phases: int
    complete: bool
    by_species: bool

    @classmethod
    def of(cls, axes: Axes, survey: Survey, by_species: bool) -> Unfolding:
        seen = survey.seen
        time = axes.time
        samples = None if time is None else time.sample
        n_phases = 1 if samples is None else int(np.sum(samples == samples[0]))
        offset = np.broadcast_to(survey.mean[:, None], axes.shape[1:])
        if not by_species:
            offset = np.where(survey.seen_by_species, survey.at().means, offset)
        n_units = survey.by_step.reshape(-1, n_phases * len(axes.species)).any(axis=1).sum()
        complete = survey.by_step.sum() == n_units * n_phases * len(axes.species) * seen.sum()
        return cls(axes, seen, offset, n_phases, bool(complete), by_species)

    @property
    def by_step(self) -> bool:
        """Whether each row is one time step."""
        time = self.axes.time
        return not self.by_species and time is not None and time.sample is None

    @property
    def shape(self) -> tuple[int, int]:
        n_steps, n_species, n_places = self.axes.shape
        if self.by_species:
            return n_steps * n_places, n_species
        return n_steps // self.n_phases, self.n_phases * n_species * int(self.seen.sum())

    @cached_property
    def _scale(self) -> np.ndarray:
        return place_scale(self.axes)

    @cached_property
    def _position(self) -> np.ndarray:
        return np.cumsum(self.seen) - 1

    def arrange(self, cells: np.ndarray, window: Window) -> np.ndarray:
        """(time, species, place) as (row, column). The window must hold whole units."""
        seen = self.seen[window.places]
        cells = cells if seen.all() else cells.compress(seen, axis=2)
        if self.by_species:
            return cells.transpose(0, 2, 1).reshape(-1, cells.shape[1])
        return cells.reshape(len(cells) // self.n_phases, -1)

    def values(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The block's part of the matrix, zero in gaps, and where it is observed."""
        places = block.window.places
        values = block.values - self.offset[:, places]
        if not self.by_species and self.axes.weights is not None:
            values *= self._scale[places]
        values = np.ascontiguousarray(self.arrange(values, block.window))
        missing = np.isnan(values)
        np.copyto(values, 0.0, where=missing)
        return values, ~missing

    def rows(self, window: Window) -> np.ndarray:
        steps = np.arange(window.steps.start, window.steps.stop)
        if not self.by_species:
            return steps[:: self.n_phases] // self.n_phases
        places = window.places[self.seen[window.places]]
        return np.ravel(steps[:, None] * self.axes.space.size + places)

    def columns(self, window: Window) -> np.ndarray:
        if self.by_species:
            return np.arange(self.shape[1])
        places = window.places[self.seen[window.places]]
        map_starts = np.arange(0, self.shape[1], self.seen.sum())  # one for each phase and species
        return np.ravel(map_starts[:, None] + self._position[places])

    def row_weights(self, rows: np.ndarray) -> np.ndarray:
        """Weights go by place, so they weigh rows where those are places. Their mean is 1."""
        if not self.by_species or self.axes.weights is None:
            return np.ones(len(rows))
        weights = self._scale**2
        return np.asarray(weights[rows % len(weights)] / weights[self.seen].mean())

    @property
    def n_members(self) -> int:
        """How many things a bootstrap by species draws from: places, or steps if those are few."""
        n_places = int(self.seen.sum())
        n_steps = self.axes.shape[0]
        return n_places if n_places >= min(_FEWEST_BOOTSTRAP_PLACES, n_steps) else n_steps

    def members(self, rows: np.ndarray) -> np.ndarray:
        step, place = np.divmod(rows, self.axes.space.size)
        return self._position[place] if self.n_members == self.seen.sum() else step


@dataclass(frozen=True)
class Folding:
    """Turns solutions into modes. Columns outside ``observed_columns`` follow their neighbours."""

    unfolding: Unfolding
    observed_columns: np.ndarray
    encoder: CovariateEncoder

    def modes(
        self,
        solution: LowRankSolution,
        scores: np.ndarray | None,
        variances: np.ndarray,
        total: float,
    ) -> ModesBySpecies | ModesByPlace:
        """``scores`` has a row for each of the unfolding's. Without them no unit is scored."""
        unfolding = self.unfolding
        axes = unfolding.axes
        rank = len(variances)
        width = solution.components.shape[1]
        scores = np.empty((0, rank)) if scores is None else scores
        if unfolding.by_species:
            signs = positive_signs(solution.components)
            return ModesBySpecies(
                unfolding.offset[:, 0] + solution.mean,
                solution.components * signs,
                (scores * signs[:rank]).reshape(-1, axes.space.size, rank),
                solution.scoring,
                variances,
                total,
                self.encoder,
            )
        scale = place_scale(axes)[:, None]
        shape = (unfolding.n_phases, *axes.shape[1:], -1)
        # Along the last axis lie the mean, then the components.
        maps = np.zeros((*shape[:3], 1 + width))
        by_column = np.column_stack([solution.mean, solution.components])
        maps[:, :, unfolding.seen] = by_column.reshape(*shape[:2], -1, maps.shape[-1])
        maps /= scale
        maps[..., 0] += unfolding.offset
        if self._neighbours is not None:
            maps = (self._neighbours @ maps.reshape(-1, maps.shape[-1])).reshape(shape)
        components = (maps[..., 1:] * scale).reshape(-1, width)
        lengths = np.maximum(np.linalg.norm(components, axis=0), _TINY)
        factor = lengths * positive_signs(components)
        time = axes.time
        assert time is not None
        return ModesByPlace(
            maps[..., 0].copy(),
            maps[..., 1:] / factor,
            scores * factor[:rank],
            replace(solution.scoring, ridge=solution.scoring.ridge / lengths**2),
            variances * lengths[:rank] ** 2,
            total + float(variances @ (lengths[:rank] ** 2 - 1)),
            time.spacing,
            None if time.within is None else time.within[: unfolding.n_phases],
        )

    @cached_property
    def _neighbours(self) -> sparse.csr_array | None:
        """What fills each (phase, species, place) from those that were observed."""
        axes = self.unfolding.axes
        observed = np.zeros((self.unfolding.n_phases, *axes.shape[1:]), bool)
        observed[..., self.unfolding.seen] = self.observed_columns.reshape(*observed.shape[:2], -1)
        if observed[..., axes.inside].all():
            return None
        size = observed.size
        unchanged = np.flatnonzero(observed)
        entries = [(np.ones(len(unchanged)), unchanged, unchanged)]
        for phase, species in np.ndindex(observed.shape[:2]):
            targets = np.flatnonzero(axes.inside & ~observed[phase, species])
            phases = np.flatnonzero(observed[:, species].any(axis=1))
            donor = phases[np.argmin(np.abs(phases - phase))]
            sources = np.flatnonzero(observed[donor, species])
            if targets.size:
                tree = KDTree(axes.space.points(sources))
                weights = inverse_distance(tree, axes.space.points(targets)).tocoo()
                rows = np.ravel_multi_index((phase, species, targets[weights.row]), observed.shape)
                columns = np.ravel_multi_index(
                    (donor, species, sources[weights.col]), observed.shape
                )
                entries.append((weights.data, rows, columns))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, (rows, columns)), (size, size))


def require_room_for_modes(unfolding: Unfolding, rank: int) -> None:
    n_rows, n_columns = unfolding.shape
    require_memory(
        _BYTES_PER_ENTRY * rank * (n_rows + n_columns),
        f"Holding {rank} modes of {n_rows:,} units by {n_columns:,} features",
        'Ask for fewer modes, or use method="smc" for species and "fpca" for a single variable.',
    )
