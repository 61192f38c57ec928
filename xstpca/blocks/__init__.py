"""Reduce and expand over chunks. No other layer builds dask graphs."""
