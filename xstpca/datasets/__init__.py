"""Seeded simulated data with a known truth, the papers' simulations among them."""

from xstpca.datasets.cubes import lake
from xstpca.datasets.pollutants import (
    fifteen_pollutants,
    low_rank_pollutants,
    pollutant_network,
    three_pollutants,
)

__all__ = [
    "fifteen_pollutants",
    "lake",
    "low_rank_pollutants",
    "pollutant_network",
    "three_pollutants",
]
