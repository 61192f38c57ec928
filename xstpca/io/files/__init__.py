"""The steps from many NetCDF files or Zarr stores to one lazy Dataset."""
