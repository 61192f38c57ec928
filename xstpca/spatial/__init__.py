"""Distances, covariances, kriging and the local fields."""
