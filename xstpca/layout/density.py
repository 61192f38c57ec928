"""Whether places along one dimension are a network of stations, or cover their region."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xstpca.geometry.bins import is_regular
from xstpca.geometry.networks import spread_evenly

#: Kriging among fewer places than this is quick, and takes their true positions. A judgement.
LEAST_DENSE_PLACES = 1000
_SAMPLED_STEPS = 8
_SAMPLED_PLACES = 5000
# Gaps are clouds if neighbours differ in having a value at most this share as often as by chance,
# and if chance would have at least the second share of them differ. Judgements.
_MOST_DISAGREEMENT = 0.4
_LEAST_CHANCE_DISAGREEMENT = 0.02


def has_clouds(values: Any, points: np.ndarray) -> bool:
    """Whether neighbours share their gaps, in a few steps of a cube's ``values``."""
    places = spread_evenly(len(points), _SAMPLED_PLACES)
    _, neighbours = KDTree(points, balanced_tree=False).query(points[places], k=[2])
    steps = spread_evenly(len(values), _SAMPLED_STEPS)
    gaps = np.asarray(np.isnan(values[steps, 0, :, 0]))
    pairs = np.stack([gaps[:, places], gaps[:, neighbours[:, 0]]])
    missing_share = pairs.mean(axis=(0, 2))
    by_chance = np.mean(2 * missing_share * (1 - missing_share))
    disagreement = np.mean(pairs[0] != pairs[1])
    return bool(
        by_chance >= _LEAST_CHANCE_DISAGREEMENT and disagreement <= _MOST_DISAGREEMENT * by_chance
    )


def are_dense(values: Any, points: np.ndarray, are_named_stations: bool) -> bool:
    """Many places that are regular or have clouds. If they are called stations, it takes both."""
    if len(points) < LEAST_DENSE_PLACES:
        return False
    if are_named_stations:
        return is_regular(points) and has_clouds(values, points)
    return is_regular(points) or has_clouds(values, points)
