"""The design matrix Z: covariates and thin-plate splines, made orthonormal at the stations."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.basis.thin_plate import ThinPlate

Columns = Mapping[str, np.ndarray]


@stored("covariate_encoder")
class CovariateEncoder:
    """Turns named covariates into uncorrelated columns of zero mean and unit variance."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]  # by covariate; empty for a numeric one
    centre: np.ndarray  # (raw columns,)
    transform: np.ndarray  # (raw columns, columns)

    @classmethod
    def fit(
        cls,
        columns: Columns,
        n_places: int,
        screen: bool = False,
        n_components: int | None = None,
        quiet: bool = False,
    ) -> "CovariateEncoder":
        """Learn the encoding from one array (place,) per covariate.

        `screen` drops covariates by the rules of Vu et al. (2020), and `n_components` keeps only
        that many principal components.
        """
        names = tuple(name for name in columns if not (screen and _uninformative(columns[name])))
        for name in names:
            if _missing(columns[name]).all():
                raise ValueError(
                    f'Covariate "{name}" is missing at every station. '
                    "Leave it out, or pass screen_covariates=True."
                )
        levels = tuple(_levels(columns[name]) for name in names)
        raw = _raw_columns(columns, names, levels, n_places)
        centre = np.nanmean(raw, axis=0)
        centred = np.nan_to_num(raw - centre)
        spread = centred.std(axis=0)
        scale = np.where(spread > 1e-12 * np.abs(centre), spread, np.inf)
        transform = _whitening(centred / scale)[:, :n_components] / scale[:, None]
        if transform.shape[1] > n_places // 2:
            if not quiet:
                warn(
                    f"The covariates span {transform.shape[1]} columns, too many for {n_places} "
                    f"stations, so their {n_places // 3} leading components are used. "
                    "Set covariate_components to choose the number."
                )
            transform = transform[:, : n_places // 3]
        return cls(names, levels, centre, transform * np.sqrt(n_places))

    def require(self, columns: Columns) -> None:
        """Raise if a covariate is absent, and warn of values that will count as average."""
        absent = [name for name in self.names if name not in columns]
        if absent:
            raise ValueError(
                f"The model needs the covariates {', '.join(map(repr, absent))} at these places. "
                "Add them to the Dataset, or fit without them."
            )
        for name, levels in zip(self.names, self.levels, strict=True):
            _check_column(name, np.asarray(columns[name]), levels)

    def encode(self, columns: Columns, n_places: int) -> np.ndarray:
        """The columns (place, r). A missing value or an unseen category counts as average."""
        raw = _raw_columns(columns, self.names, self.levels, n_places)
        return np.nan_to_num(raw - self.centre) @ self.transform


@stored("design")
class SpatialDesign:
    """An orthonormal basis of Z less its intercept, which extends to new places."""

    splines: ThinPlate
    centre: np.ndarray  # (columns,)
    transform: np.ndarray  # (columns, k)

    @classmethod
    def fit(
        cls, coordinates: np.ndarray, covariates: np.ndarray, n_splines: int
    ) -> tuple["SpatialDesign", np.ndarray]:
        """The design and its basis (place, k). Collinear columns are dropped."""
        splines = ThinPlate.fit(coordinates, n_splines)
        columns = np.hstack([covariates, splines.evaluate(coordinates)])
        centre = columns.mean(axis=0)
        columns -= centre
        spread = columns.std(axis=0)
        scale = np.where(spread > 0, spread, np.inf)
        transform = _whitening(columns / scale) / scale[:, None]
        return cls(splines, centre, transform), columns @ transform

    def evaluate(self, coordinates: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The basis (place, k) anywhere."""
        columns = np.hstack([covariates, self.splines.evaluate(coordinates)])
        return (columns - self.centre) @ self.transform


def default_splines(n_places: int) -> int:
    """Ten functions at the papers' size, fewer for small networks and up to 30 for large ones."""
    return int(min(max(10, np.sqrt(n_places) / 2), max(n_places // 3, 3), 30))


def _whitening(columns: np.ndarray) -> np.ndarray:
    """The matrix that maps `columns` to their orthonormal principal components."""
    if not columns.size:
        return np.zeros((columns.shape[1], 0))
    _, sigma, axes = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
    kept = sigma > 1e-6 * sigma[0]
    return axes[kept].T / sigma[kept]


def _is_numeric(values: np.ndarray) -> bool:
    return np.asarray(values).dtype.kind in "biuf"


def _missing(values: np.ndarray) -> np.ndarray:
    if _is_numeric(values):
        return ~np.isfinite(values)
    return pd.isna(values) | (_labels(values) == "")


def _labels(values: np.ndarray) -> np.ndarray:
    return np.asarray(values).astype(str)


def _levels(values: np.ndarray) -> tuple[str, ...]:
    if _is_numeric(values):
        return ()
    return tuple(np.unique(_labels(values)[~_missing(values)]).tolist())


def _raw_columns(
    columns: Columns, names: tuple[str, ...], levels: tuple[tuple[str, ...], ...], n_places: int
) -> np.ndarray:
    """Numbers and indicators of categories, with NaN where the value is unknown."""
    parts = [np.zeros((n_places, 0))]
    for name, known in zip(names, levels, strict=True):
        values = np.asarray(columns[name])
        if known:
            indicators = _labels(values)[:, None] == np.array(known)
            parts.append(np.where(indicators.any(axis=1, keepdims=True), indicators, np.nan))
        else:
            parts.append(np.where(_missing(values), np.nan, values)[:, None])
    return np.hstack(parts)


def _uninformative(values: np.ndarray) -> bool:
    """All missing, one value at 80% of the stations, or 2% beyond five standard deviations."""
    present = np.asarray(values)[~_missing(values)]
    if not present.size or pd.Series(present).value_counts().iloc[0] >= 0.8 * present.size:
        return True
    if not _is_numeric(present):
        return False
    return bool(np.mean(np.abs(present - present.mean()) > 5 * present.std()) >= 0.02)


def _check_column(name: str, values: np.ndarray, levels: tuple[str, ...]) -> None:
    if _is_numeric(values) == bool(levels):
        kind = f"categories ({', '.join(levels[:8])})" if levels else "numbers"
        raise ValueError(
            f'Covariate "{name}" held {kind} in the fit, but has dtype {values.dtype} here. '
            "Give it in the same form."
        )
    missing = _missing(values)
    if missing.any():
        warn(
            f'Covariate "{name}" is missing at {missing.sum()} of {missing.size} places, where '
            "its average is used. Fill it in to use other values."
        )
    unseen = sorted(set(_levels(values)) - set(levels))
    if unseen:
        warn(
            f'Covariate "{name}" has categories that no station had: {", ".join(unseen[:8])}. '
            f"They count as average. Recode them as one of {', '.join(levels[:8])} to avoid that."
        )
