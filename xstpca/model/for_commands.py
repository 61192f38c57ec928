"""What the command line needs of a model, beyond its public calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from xstpca.layout.labels import Data
from xstpca.model.digits import FileDigits
from xstpca.model.model import Model, fitted_layout
from xstpca.model.new_data_prediction import values_and_std


def unless_fitted(model: Model, data: Data) -> Data | None:
    """None for the very data that a loaded model holds, which need not be scored again."""
    return None if model._holds(data) else data


def predict_from(model: Model, data: Data | None, at: Data) -> tuple[Any, Any]:
    """``predict`` with error bars, from any other ``data``."""
    if data is None:
        return model.predict(at, return_std=True)
    forecasts = getattr(model, "_forecasts", None)
    if forecasts is None:
        raise ValueError("A saved model of several levels can't predict from data. Fit it anew.")
    return values_and_std(forecasts(data, at, True, None), fitted_layout(model))


def fill_for_file(model: Model, data: Data | None, digits: FileDigits) -> tuple[Any, Any, Any]:
    """See `Model._fill_for_file`."""
    return model._fill_for_file(data, digits)


def steps_read(model: Model, data: Data, dim: str, spans: Sequence[slice]) -> list[slice]:
    """To fill a part of an archive: see `Model._steps_read`."""
    return model._steps_read(data, dim, spans)
