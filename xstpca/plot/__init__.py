"""Figures of a fitted model, behind ``model.plot``. Only this package imports matplotlib."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'Plots need matplotlib. Install it with: pip install "xstpca[plot]"', name="matplotlib"
    ) from error
