"""The design matrix Z: covariates and thin-plate splines, made orthonormal at the stations."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from xstpca._runtime import warn
from xstpca._stored import stored
from xstpca.basis.thin_plate import ThinPlate

Columns = Mapping[str, np.ndarray]

# Vu et al. (2020) drop a covariate that has one value at this share of the stations,
_CONSTANT_SHARE = 0.8
# or that lies beyond so many standard deviations at this share of them.
_OUTLIER_STDS = 5
_OUTLIER_SHARE = 0.02
# Covariates that leave fewer than two stations to a column are cut down to leave three. The
# splines leave three as well. Judgements, against overfitting.
_FEWEST_PLACES_PER_COLUMN = 2
_PLACES_PER_COLUMN = 3
# The number of thin-plate splines: a plane at least, the papers' number, and a cap by judgement.
_FEWEST_SPLINES = 3
_USUAL_SPLINES = 10
_MOST_SPLINES = 30
# Guards against rounding: relative sizes below which a column is constant, or collinear.
_CONSTANT_TOLERANCE = 1e-12
_RANK_TOLERANCE = 1e-6
_LEVELS_SHOWN = 8  # keeps a message short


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
            if is_missing(columns[name]).all():
                raise ValueError(
                    f'Covariate "{name}" is missing at every station. '
                    "Leave it out, or pass screen_covariates=True."
                )
        levels = tuple(_levels(columns[name]) for name in names)
        raw = _raw_columns(columns, names, levels, n_places)
        centre = np.nanmean(raw, axis=0)
        centred = np.nan_to_num(raw - centre)
        std = centred.std(axis=0)
        scale = np.where(std > _CONSTANT_TOLERANCE * np.abs(centre), std, np.inf)
        transform = _whitening(centred / scale)[:, :n_components] / scale[:, None]
        if transform.shape[1] > n_places // _FEWEST_PLACES_PER_COLUMN:
            n_kept = n_places // _PLACES_PER_COLUMN
            if not quiet:
                warn(
                    f"The covariates span {transform.shape[1]} columns, too many for {n_places} "
                    f"stations, so their {n_kept} leading components are used. "
                    "Set covariate_components to choose the number."
                )
            transform = transform[:, :n_kept]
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
        std = columns.std(axis=0)
        scale = np.where(std > 0, std, np.inf)
        transform = _whitening(columns / scale) / scale[:, None]
        return cls(splines, centre, transform), columns @ transform

    def evaluate(self, coordinates: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """The basis (place, k) anywhere."""
        columns = np.hstack([covariates, self.splines.evaluate(coordinates)])
        return (columns - self.centre) @ self.transform


def default_splines(n_places: int) -> int:
    """Ten functions at the papers' size, fewer for small networks and up to 30 for large ones."""
    wanted = max(_USUAL_SPLINES, np.sqrt(n_places) / 2)
    supported = max(n_places // _PLACES_PER_COLUMN, _FEWEST_SPLINES)
    return int(min(wanted, supported, _MOST_SPLINES))


def _whitening(columns: np.ndarray) -> np.ndarray:
    """The matrix that maps `columns` to their orthonormal principal components."""
    if not columns.size:
        return np.zeros((columns.shape[1], 0))
    _, sigma, axes = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
    kept = sigma > _RANK_TOLERANCE * sigma[0]
    return axes[kept].T / sigma[kept]


def _is_numeric(values: np.ndarray) -> bool:
    return np.asarray(values).dtype.kind in "biuf"


def is_missing(values: np.ndarray) -> np.ndarray:
    if _is_numeric(values):
        return ~np.isfinite(values)
    return pd.isna(values) | (_labels(values) == "")


def _labels(values: np.ndarray) -> np.ndarray:
    return np.asarray(values).astype(str)


def _levels(values: np.ndarray) -> tuple[str, ...]:
    if _is_numeric(values):
        return ()
    return tuple(np.unique(_labels(values)[~is_missing(values)]).tolist())


def _raw_columns(
    columns: Columns, names: tuple[str, ...], levels: tuple[tuple[str, ...], ...], n_places: int
) -> np.ndarray:
    """Numbers and indicators of categories, with NaN where the value is unknown."""
    encoded = [np.zeros((n_places, 0))]
    for name, categories in zip(names, levels, strict=True):
        values = np.asarray(columns[name])
        if categories:
            indicators = _labels(values)[:, None] == np.array(categories)
            has_category = indicators.any(axis=1, keepdims=True)
            encoded.append(np.where(has_category, indicators, np.nan))
        else:
            encoded.append(np.where(is_missing(values), np.nan, values)[:, None])
    return np.hstack(encoded)


def _uninformative(values: np.ndarray) -> bool:
    """Whether a covariate is all missing, nearly constant, or has too many outliers."""
    present = np.asarray(values)[~is_missing(values)]
    if not present.size:
        return True
    commonest_count = pd.Series(present).value_counts().iloc[0]
    if commonest_count >= _CONSTANT_SHARE * present.size:
        return True
    if not _is_numeric(present):
        return False
    is_outlier = np.abs(present - present.mean()) > _OUTLIER_STDS * present.std()
    return bool(np.mean(is_outlier) >= _OUTLIER_SHARE)


def _check_column(name: str, values: np.ndarray, levels: tuple[str, ...]) -> None:
    shown_levels = ", ".join(levels[:_LEVELS_SHOWN])
    if _is_numeric(values) == bool(levels):
        kind = f"categories ({shown_levels})" if levels else "numbers"
        raise ValueError(
            f'Covariate "{name}" held {kind} in the fit, but has dtype {values.dtype} here. '
            "Give it in the same form."
        )
    missing = is_missing(values)
    if missing.any():
        warn(
            f'Covariate "{name}" is missing at {missing.sum()} of {missing.size} places, where '
            "its average is used. Fill it in to use other values."
        )
    unseen = sorted(set(_levels(values)) - set(levels))
    if unseen:
        shown_unseen = ", ".join(unseen[:_LEVELS_SHOWN])
        warn(
            f'Covariate "{name}" has categories that no station had: {shown_unseen}. '
            f"They count as average. Recode them as one of {shown_levels} to avoid that."
        )
