"""The size, shape and correlation of the error of any estimate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xstpca._stored import stored
from xstpca.fields.multiscale import MultiscaleField, Scales
from xstpca.geometry.lags import lag_codes
from xstpca.geometry.tiled_maps import Maps
from xstpca.layout.axes import Axes, Window
from xstpca.uncertainty.climatology import Climatology
from xstpca.uncertainty.modulation import Circumstances, Modulation, dispersion_of
from xstpca.uncertainty.remoteness import Remoteness, depth_in_outages

# A regime is a position among these laws: of errors near data, deep in gaps, and beyond all data.
# At places without a record of their own it is counted on from `_AT_NEW_PLACES`.
_NEAR, _DEEP, _PRIOR, _AT_NEW_PLACES = range(4)
# Tables have so many rows from one law to the next.
_ROWS_PER_LAW = 8
_TINY = 1e-6  # guards against division by zero
# Bounds the memory of temporary arrays.
_CELLS_AT_ONCE = 300_000
# As a share of the stations' spacing: wide enough for positions that went through single precision.
_ON_STATION = 1e-4


@stored("error-law")
class ErrorLaw:
    """Errors over their size, by species.

    Attributes
    ----------
    shapes : (species, knot)
    weights : (species, space scale, time scale)
        The components' shares of the variance of the errors' normal scores.
    between_species : (species, species)
        Their correlation at one place and time.
    """

    shapes: np.ndarray
    weights: np.ndarray
    between_species: np.ndarray


@stored("prior-errors", maps=("std",))
class PriorErrors:
    """The errors of the mean or season: ``std`` (species, place or 1) times a modulation."""

    scales: Scales
    std: Maps
    modulations: tuple[Modulation, ...]
    law: ErrorLaw

    @cached_property
    def remoteness(self) -> Remoteness:
        return Remoteness(self.scales, self.law.weights, self.law.between_species)

    def variance(self, species: int, cells: Circumstances, places: np.ndarray | None) -> np.ndarray:
        """Without ``places``, at a typical one."""
        if places is None or self.std.shape[1] == 1:
            std = np.median(self.std[species, :], keepdims=True)
        else:
            std = self.std[species, places]
        return np.asarray(np.square(std * self.modulations[species].factor(cells), dtype=float))


@stored("validated-errors")
class ValidatedErrors:
    """What trials showed, by species.

    Attributes
    ----------
    near, deep
        The laws of the less remote half of the errors, and of the other half; in stations' gaps,
        of errors near the station's own values, and deep in an outage.
    remoteness : (species, 3)
        The middle of each half, and the limit up to which there were trials.
    share_at_limit : (species,)
        The errors' variance at that limit, over that of the prior errors.
    may_fall
        Whether a variance above that of the prior errors comes down to it, far from data. Not so
        where the method's own bands are kept, as its estimates may then run on along a line.
    """

    modulations: tuple[Modulation, ...]
    near: ErrorLaw
    deep: ErrorLaw
    remoteness: np.ndarray
    share_at_limit: np.ndarray
    may_fall: bool


class ErrorBars(NamedTuple):
    std: np.ndarray
    regime: np.ndarray


class FilledTile(NamedTuple):
    """A tile, in arrays (time, species, place). Error bars are needed in the ``wanted`` gaps.

    ``distances`` are those of `Space.distances_to_data`, if they are at hand.
    """

    window: Window
    estimate: np.ndarray
    residual: np.ndarray
    wanted: np.ndarray
    distances: np.ndarray | None


@stored("place-errors")
class PlaceErrors:
    """Errors at one kind of place: as ``validated`` so far, and from there to the ``prior``.

    ``seasonal_variance`` (species,) is what a season that was never seen may add to that.
    """

    validated: ValidatedErrors
    prior: PriorErrors
    seasonal_variance: np.ndarray

    def at(self, places: np.ndarray) -> PlaceErrors:
        """For some fitted places, which are then numbered from zero."""
        if self.prior.std.shape[1] == 1:
            return self
        return replace(self, prior=replace(self.prior, std=self.prior.std[:, places]))

    def error_bars(
        self,
        species: int,
        std: np.ndarray,
        cells: Circumstances,
        places: np.ndarray | None,
        climatology: Climatology,
    ) -> ErrorBars:
        """Move ``std`` towards the prior errors, in cells more remote than the trials were."""
        near, deep, limit = self.validated.remoteness[species]
        depth = cells.depth
        if depth is None:
            depth = (cells.remoteness - np.float32(near)) / np.float32(max(deep - near, _TINY))
        regime = depth.clip(_NEAR, _DEEP)
        remote = np.flatnonzero(cells.remoteness > limit)
        remote_cells = cells.take(remote)
        prior = self.prior.variance(
            species, remote_cells, None if places is None else places[remote]
        )
        unseen = climatology.unseen_season_share(cells.time) * self.seasonal_variance[species]
        drift = climatology.drift_variance(cells.time)[:, species]
        prior = prior + (unseen + drift)[remote_cells.steps]
        beyond = (remote_cells.remoteness - limit) / (1 - limit)
        variance = std[remote].astype(float) ** 2
        at_limit = np.minimum(variance, self.validated.share_at_limit[species] * prior)
        blended = np.maximum((1 - beyond) * at_limit + beyond * prior, variance)
        if self.validated.may_fall:
            blended -= beyond * np.maximum(variance - prior, 0)
        added_share = 1 - np.divide(variance, blended, np.ones(len(remote)), where=blended > 0)
        regime[remote] = _DEEP + np.maximum(beyond, added_share).clip(max=1)
        std = std.copy()
        std[remote] = np.sqrt(blended)
        return ErrorBars(std, regime)


@stored("error-model")
class ErrorModel:
    """Errors ``at_observed_places`` and ``at_new_places``.

    ``reach`` is the number of steps before and after that an estimate draws on.
    """

    at_observed_places: PlaceErrors
    at_new_places: PlaceErrors
    reach: int

    @property
    def scales(self) -> Scales:
        return self.at_observed_places.prior.scales

    def in_gaps(
        self, axes: Axes, tile: FilledTile, std: np.ndarray, climatology: Climatology
    ) -> ErrorBars:
        """From a remainder's ``std`` (time, species, place), which is overwritten."""
        places = tile.window.places
        time = axes.during(tile.window.steps).time
        dispersion = None if axes.space.is_dense else dispersion_of(tile.estimate + tile.residual)
        is_fitted_network = climatology.is_observed.shape[1] == axes.space.size
        is_new = np.zeros(std.shape[1:], bool)
        if is_fitted_network and len(self.scales.in_time) > 1:  # in one map, every gap would be new
            is_new = ~climatology.is_observed[:, places] & axes.inside[places]
        remoteness, remoteness_if_new = self._remoteness(axes, tile, is_new)
        depth = depth_in_outages(np.isnan(tile.residual), axes, self.reach)

        observed = self.at_observed_places
        if is_fitted_network:
            observed = observed.at(places)
        regime = np.zeros(std.shape, np.float32)
        for species, run, wanted in _batches(tile.wanted):
            steps, columns = np.nonzero(wanted)
            steps += run.start
            cells = Circumstances(
                level=tile.estimate[run, species][wanted],
                remoteness=remoteness[run, species][wanted],
                steps=steps,
                time=time,
                dispersion=None if dispersion is None else dispersion[steps, species],
                depth=None if depth is None else depth[run, species][wanted],
            )
            factor = observed.validated.modulations[species].factor(cells)
            fitted_places = columns if is_fitted_network else None
            bars = observed.error_bars(
                species, std[run, species][wanted] * factor, cells, fitted_places, climatology
            )
            if is_new[species].any():
                rows = np.flatnonzero(is_new[species, columns])
                new_remoteness = remoteness_if_new[steps[rows], species, columns[rows]]
                cells = replace(cells.take(rows), remoteness=new_remoteness)
                at_new = self.at_new_places.error_bars(
                    species, bars.std[rows], cells, None, climatology
                )
                bars.std[rows] = at_new.std
                bars.regime[rows] = _AT_NEW_PLACES + at_new.regime
            std[run, species][wanted] = bars.std
            regime[run, species][wanted] = bars.regime
        return ErrorBars(std, regime)

    def _remoteness(
        self, axes: Axes, tile: FilledTile, is_new: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As at observed places; and where ``is_new`` (species, place), as at new ones."""
        distances = tile.distances
        if distances is None:
            gaps = np.isnan(tile.residual)
            distances = axes.space.distances_to_data(gaps, tile.window.places, self.scales.spacing)
        in_time = axes.days[tile.window.steps], self.reach
        usual = self.at_observed_places.prior.remoteness.in_gaps(distances, tile.wanted, *in_time)
        if not is_new.any():
            return usual, usual
        new = self.at_new_places.prior.remoteness
        return usual, new.in_gaps(distances, tile.wanted & is_new, *in_time)

    def at_targets(
        self,
        at: Axes,
        distance: np.ndarray,
        estimate: np.ndarray,
        std: np.ndarray,
        climatology: Climatology,
    ) -> ErrorBars:
        """The same at other places, each at a ``distance`` from the data."""
        new = self.at_new_places
        space_codes = lag_codes(distance / self.scales.spacing)
        time_codes = lag_codes(climatology.days_from_data(at.days) / self.scales.step)
        remoteness = new.prior.remoteness.at(space_codes, time_codes)
        n_steps, _, n_places = at.shape
        steps = np.repeat(np.arange(n_steps), n_places)
        kept_variance = np.tile(climatology.kept_share(distance) ** 2, n_steps)
        faded = np.flatnonzero(kept_variance < 1)
        kept_variance = kept_variance[faded]
        result = ErrorBars(np.empty(at.shape), np.empty(at.shape, np.float32))
        for species, modulation in enumerate(new.validated.modulations):
            level = estimate[:, species].ravel()
            cells = Circumstances(level, remoteness[:, species].ravel(), steps, at.time)
            modulated = std[:, species].ravel() * modulation.factor(cells)
            bars = new.error_bars(species, modulated, cells, None, climatology)
            prior = new.prior.variance(species, cells.take(faded), None)
            bars.std[faded] = np.sqrt(prior + kept_variance * (bars.std[faded] ** 2 - prior))
            bars.regime[faded] = _PRIOR + kept_variance * (bars.regime[faded] - _PRIOR)
            result.std[:, species] = bars.std.reshape(n_steps, n_places)
            result.regime[:, species] = _AT_NEW_PLACES + bars.regime.reshape(n_steps, n_places)
        if climatology.slack == 0:  # a point on a station shares what sets that station apart
            on_station = distance <= _ON_STATION * self.scales.spacing
            result.regime[..., on_station] -= _AT_NEW_PLACES
        return result

    @property
    def _laws(self) -> list[ErrorLaw]:
        return [
            law
            for errors in (self.at_observed_places, self.at_new_places)
            for law in (errors.validated.near, errors.validated.deep, errors.prior.law)
        ]

    def _by_row(self, by_law: list[np.ndarray]) -> np.ndarray:
        """Arrays (species, ...) of each law as (species, row, ...), straight from law to law."""
        laws = np.arange(len(by_law))
        regimes = np.arange(_ROWS_PER_LAW * laws[-1] + 1) / _ROWS_PER_LAW
        shares = np.maximum(1 - np.abs(regimes[:, None] - laws), 0)
        return np.tensordot(shares, np.stack(by_law), 1).swapaxes(0, 1)

    @cached_property
    def shapes(self) -> np.ndarray:
        """Shape (species, row, knot), for the `regime_rows`."""
        return np.ascontiguousarray(self._by_row([law.shapes for law in self._laws]), np.float32)

    @cached_property
    def field(self) -> MultiscaleField:
        """That of the errors' normal scores, for the `regime_rows`."""
        laws = self._laws
        weights = self._by_row([law.weights for law in laws])
        components = np.argwhere(weights.any(axis=(0, 1)))
        in_space, in_time = components.T
        amplitudes = np.sqrt(weights[:, :, in_space, in_time]).transpose(2, 0, 1)
        # A component correlates between species as the laws do that give it most weight.
        shares = np.array([law.weights[:, in_space, in_time].sum(axis=0) for law in laws])
        by_law = np.stack([law.between_species for law in laws])
        roots = np.linalg.cholesky(np.tensordot((shares / shares.sum(axis=0)).T, by_law, 1))
        return MultiscaleField(
            self.scales,
            components,
            np.ascontiguousarray(amplitudes, np.float32),
            np.ascontiguousarray(roots, np.float32),
        )


def regime_rows(regime: np.ndarray) -> np.ndarray:
    """The rows of an `ErrorModel`'s tables."""
    return (np.nan_to_num(regime) * _ROWS_PER_LAW + 0.5).astype(np.uint8)


def _batches(wanted: np.ndarray) -> Iterator[tuple[int, slice, np.ndarray]]:
    """A species, a run of steps, and that part of ``wanted`` (time, species, place)."""
    n_steps, n_species, n_places = wanted.shape
    length = max(1, _CELLS_AT_ONCE // n_places)
    for species in range(n_species):
        for start in range(0, n_steps, length):
            run = slice(start, start + length)
            yield species, run, wanted[run, species]
