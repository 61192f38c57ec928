"""What the command line needs of a model, beyond its public calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from xstpca.layout.labels import Data
from xstpca.layout.new_data import Layout
from xstpca.model.digits import FileDigits
from xstpca.model.model import Model
from xstpca.model.new_data_prediction import holds, values_and_std


def variable_names(model: Model) -> list[str]:
    """The variables that a model fills."""
    return list(model._reading.names)


def fitted_layout(model: Model) -> Layout:
    """To read places as the model would."""
    return model._layout


def unless_fitted(model: Model, data: Data) -> Data | None:
    """None for the very data that a loaded model holds, which need not be scored again."""
    state = getattr(model, "_state", None)
    return None if state is not None and holds(state, data) else data


def predict_from(model: Model, data: Data | None, at: Data) -> tuple[Any, Any]:
    """``predict`` with error bars, from any other ``data``."""
    if data is None:
        return model.predict(at, return_std=True)
    forecasts = getattr(model, "_forecasts", None)
    if forecasts is None:
        raise ValueError("A saved model of several levels can't predict from data. Fit it anew.")
    return values_and_std(forecasts(data, at, True, None), model._layout)


def fill_for_file(model: Model, data: Data | None, digits: FileDigits) -> tuple[Any, Any, Any]:
    """See `Model._fill_for_file`."""
    return model._fill_for_file(data, digits)


def steps_read(model: Model, data: Data, dim: str, spans: Sequence[slice]) -> list[slice]:
    """To fill a part of an archive: see `Model._steps_read`."""
    return model._steps_read(data, dim, spans)
