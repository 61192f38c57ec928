"""Seeded simulated data with a known truth, the papers' simulations among them.

Examples
--------
>>> import xstpca
"""

from xstpca.datasets.cosines import cosine_fields
from xstpca.datasets.cubes import lake
from xstpca.datasets.networks import air_quality_network, king_network
from xstpca.datasets.pollutants import (
    fifteen_pollutants,
    low_rank_pollutants,
    pollutant_network,
    three_pollutants,
)

__all__ = [
    "air_quality_network",
    "cosine_fields",
    "fifteen_pollutants",
    "king_network",
    "lake",
    "low_rank_pollutants",
    "pollutant_network",
    "three_pollutants",
]
