"""Kriging of one mode's intercept and slope fields, at stations or anywhere else."""

import numpy as np

from xstpca.fields.covariance import Lags
from xstpca.geometry.networks import compact_groups, nearest
from xstpca.methods.fts.trend_fit import EXACT_UP_TO
from xstpca.methods.fts.trend_likelihood import INTERCEPT, SLOPE, Lines, factorise, field_covariance

_TILE, _AROUND_TILE = 32, 96  # stations in a tile, and stations that its points are kriged from
_POINTS_AT_ONCE = 2048


def krige_fields(
    lines: Lines,
    stations: np.ndarray,
    form: str,
    parameters: np.ndarray,
    points: np.ndarray,
    own: np.ndarray,
) -> np.ndarray:
    """Rows (5, point): intercept, slope, their variances, and their covariance.

    `own[i]` is the station that point i is, whose nuggets it shares, or -1 for a new site.
    """
    result = np.empty((5, len(points)))
    for sources, targets in _tiles(stations, points, own):
        near = lines.take(sources)
        factor = factorise(near, Lags.among(stations[sources]), form, parameters)
        whitened = factor.whiten(near.rotated.ravel())
        root, centre, lever = near.loadings[..., None]
        for batch in np.array_split(targets, -(-len(targets) // _POINTS_AT_ONCE)):
            lags, same = (
                Lags(stations[sources], points[batch]),
                sources[:, None] == own[batch],
            )
            a, b = (
                field_covariance(lags, form, parameters[part]) + parameters[part][2] * same
                for part in (INTERCEPT, SLOPE)
            )
            a, b = (
                factor.whiten(np.vstack(rows))
                for rows in ((root * a, np.zeros_like(a)), (centre * b, lever * b))
            )
            result[:, batch] = (
                whitened @ a,
                whitened @ b,
                np.maximum(parameters[INTERCEPT][::2].sum() - (a * a).sum(axis=0), 0),
                np.maximum(parameters[SLOPE][::2].sum() - (b * b).sum(axis=0), 0),
                -(a * b).sum(axis=0),
            )
    return result


def along_lines(fields: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and variance (cycle, ...) of a + t·b, from `fields` (5, ...) of `krige_fields`."""
    t = t.reshape(-1, *[1] * (fields.ndim - 1))
    variance = fields[2] + t * (2 * fields[4] + t * fields[3])
    return fields[0] + t * fields[1], np.maximum(variance, 0)


def _tiles(
    stations: np.ndarray, points: np.ndarray, own: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of the stations to krige from and the points to krige at."""
    if len(points) == 0:
        return []
    if len(stations) <= EXACT_UP_TO:
        return [(np.arange(len(stations)), np.arange(len(points)))]
    tiles = compact_groups(stations, _TILE)
    tile_of = np.empty(len(stations), int)
    tile_of[np.concatenate(tiles)] = np.repeat(np.arange(len(tiles)), [len(tile) for tile in tiles])
    home = tile_of[np.where(own >= 0, own, nearest(stations, points, 1)[:, 0])]
    order = np.argsort(home, kind="stable")
    used, first = np.unique(home[order], return_index=True)
    centres = np.array([stations[tiles[tile]].mean(axis=0) for tile in used])
    around = nearest(stations, centres, _AROUND_TILE)
    return [
        (np.union1d(near, tiles[tile]), targets)
        for tile, near, targets in zip(used, around, np.split(order, first[1:]), strict=True)
    ]
