"""What the modes leave over, on grids and at stations: local fields and error bars.

The words used here:

residual
    The data minus the mean and modes.
detail
    On a grid, the part of a pixel's residuals that follows a constant and the ``drivers``, which
    are the leading scores (`pixel_detail`).
anomaly
    The residual minus the detail. The local field is its kriged estimate.
spread
    The standard deviation of the anomalies at a pixel.

The error bar under a cloud is `grid.GridRemainder.error_std`. It evaluates the regression of
``validation/error_features.py``, which `grid_fit` fits to the held-out errors of `grid_validator`.
At stations it is a kriging variance, which `stations` scales with ``validation/calibration.py``.
"""
