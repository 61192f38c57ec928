"""Functional time series of station networks."""
