"""Kriging of one mode's intercept field a and slope field b, at stations or anywhere else."""

import numpy as np

from xstpca.fields.covariance import Lags
from xstpca.geometry.networks import compact_groups, nearest
from xstpca.methods.fts.trend_fit import EXACT_UP_TO
from xstpca.methods.fts.trend_likelihood import (
    INTERCEPT,
    NUGGET,
    SLOPE,
    VARIANCE,
    StationLines,
    factorise,
    field_covariance,
)

#: The rows of kriged `fields`: the estimates of a and b, and their errors' (co)variances.
N_FIELD_ROWS = 5
A_MEAN, B_MEAN, A_VARIANCE, B_VARIANCE, AB_COVARIANCE = range(N_FIELD_ROWS)

# In a large network the points of a tile share one factorisation. It covers more stations than the
# tile has, so that points at the tile's edge have neighbours beyond it.
_STATIONS_IN_TILE = 32
_STATIONS_AROUND_TILE = 96
# Bounds the memory of the covariances between stations and points.
_POINTS_AT_ONCE = 2048


def krige_fields(
    lines: StationLines,
    stations: np.ndarray,
    form: str,
    parameters: np.ndarray,
    points: np.ndarray,
    station_at_point: np.ndarray,
) -> np.ndarray:
    """The fields (5, point): intercept, slope, their error variances, and their covariance.

    `station_at_point` is the station that a point is, whose nuggets it shares; -1 for a new site.
    """
    a_parameters = parameters[INTERCEPT]
    b_parameters = parameters[SLOPE]
    a_sill = a_parameters[VARIANCE] + a_parameters[NUGGET]
    b_sill = b_parameters[VARIANCE] + b_parameters[NUGGET]
    fields = np.empty((N_FIELD_ROWS, len(points)))
    for sources, targets in _tiles(stations, points, station_at_point):
        source_lines = lines.take(sources)
        factor = factorise(source_lines, Lags.among(stations[sources]), form, parameters)
        whitened = factor.whiten(source_lines.rotated.ravel())
        a_on_mean, b_on_mean, b_on_slope = source_lines.loadings[..., None]
        n_batches = -(-len(targets) // _POINTS_AT_ONCE)
        for batch in np.array_split(targets, n_batches):
            lags = Lags(stations[sources], points[batch])
            same_station = sources[:, None] == station_at_point[batch]
            # Covariances with a and b at the points: first of the fields at the stations, then of
            # the whitened means and slopes.
            with_a = field_covariance(lags, form, a_parameters, same_station)
            with_b = field_covariance(lags, form, b_parameters, same_station)
            with_a = factor.whiten(np.vstack([a_on_mean * with_a, np.zeros_like(with_a)]))
            with_b = factor.whiten(np.vstack([b_on_mean * with_b, b_on_slope * with_b]))
            fields[A_MEAN, batch] = whitened @ with_a
            fields[B_MEAN, batch] = whitened @ with_b
            fields[A_VARIANCE, batch] = np.maximum(a_sill - (with_a * with_a).sum(axis=0), 0)
            fields[B_VARIANCE, batch] = np.maximum(b_sill - (with_b * with_b).sum(axis=0), 0)
            fields[AB_COVARIANCE, batch] = -(with_a * with_b).sum(axis=0)
    return fields


def along_lines(fields: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance (cycle, ...) of a + t·b, from `fields` (5, ...) of `krige_fields`."""
    t = t.reshape(-1, *[1] * (fields.ndim - 1))
    variance = fields[A_VARIANCE] + t * (2 * fields[AB_COVARIANCE] + t * fields[B_VARIANCE])
    return fields[A_MEAN] + t * fields[B_MEAN], np.maximum(variance, 0)


def _tiles(
    stations: np.ndarray, points: np.ndarray, station_at_point: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of the stations to krige from and the points to krige at."""
    if len(points) == 0:
        return []
    if len(stations) <= EXACT_UP_TO:
        return [(np.arange(len(stations)), np.arange(len(points)))]
    tiles = compact_groups(stations, _STATIONS_IN_TILE)
    tile_sizes = [len(tile) for tile in tiles]
    tile_of_station = np.empty(len(stations), int)
    tile_of_station[np.concatenate(tiles)] = np.repeat(np.arange(len(tiles)), tile_sizes)
    closest = np.where(station_at_point >= 0, station_at_point, nearest(stations, points, 1)[:, 0])
    tile_of_point = tile_of_station[closest]

    order = np.argsort(tile_of_point, kind="stable")
    used_tiles, starts = np.unique(tile_of_point[order], return_index=True)
    targets_by_tile = np.split(order, starts[1:])
    centres = np.array([stations[tiles[tile]].mean(axis=0) for tile in used_tiles])
    around_centres = nearest(stations, centres, _STATIONS_AROUND_TILE)
    return [
        (np.union1d(around, tiles[tile]), targets)
        for tile, around, targets in zip(used_tiles, around_centres, targets_by_tile, strict=True)
    ]
