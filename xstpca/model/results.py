"""Filled or predicted arrays with the data's labels, and attributes for their error bars."""

from __future__ import annotations

from typing import Any

from xstpca.layout.labels import Labels
from xstpca.layout.new_data import Layout


def labelled(layout: Layout, labels: Labels, values: Any, std: Any = None) -> Any:
    """The values or, with a ``std``, the pair. Both have the shape of a cube."""
    if std is None:
        return labels.data(values)
    attrs: list[Any] = [_std_attrs(layout, labels, k) for k in range(len(labels.variables))]
    suffix = "" if labels.as_dataset else "_std"
    return labels.data(values), labels.data(std, suffix, attrs)


def labelled_flags(labels: Labels, flags: Any) -> Any:
    """A mask in the shape of a cube, without attributes."""
    return labels.data(flags, attrs=[{} for _ in labels.variables])


def labelled_scores(labels: Labels, scores: Any) -> Any:
    """Outlier scores in the shape of a cube."""
    attrs: list[Any] = [
        variable.map_attrs
        | {
            "long_name": f"departure of {variable.name or 'the data'} from its neighbours, "
            "in standard deviations",
            "units": "1",
        }
        for variable in labels.variables
    ]
    return labels.data(scores, "" if labels.as_dataset else "_outlier_score", attrs)


def _std_attrs(layout: Layout, labels: Labels, k: int) -> dict[str, Any]:
    variable = labels.variables[k]
    attrs = {key: value for key, value in variable.attrs.items() if key == "units"}
    attrs |= variable.map_attrs
    quantity = str(variable.name or "the data")
    if layout.reading.total:
        quantity = f"{quantity} / {layout.reading.total}"
        attrs["units"] = "1"
    transforms = layout.scaling.transforms
    used = sorted(set(filter(None, [transforms[k]] if labels.as_dataset else transforms)))
    if used:
        quantity = f"{' or '.join(used)}({quantity})"
        attrs |= {"units": "1", "pretransform": " ".join(used)}
    return {"long_name": f"standard deviation of the error of {quantity}", **attrs}
