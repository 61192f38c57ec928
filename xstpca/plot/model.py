"""The figures that ``model.plot`` offers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xstpca.io.points import At, as_places
from xstpca.layout.labels import Data
from xstpca.plot import checks, fills, outliers, shares, trends, uncertainty
from xstpca.plot import modes as mode_plots
from xstpca.plot.data import PlotData
from xstpca.plot.stations import LabelChoice
from xstpca.plot.view import ModelView

Ax = Axes | Sequence[Axes] | None
Numbers = int | Sequence[int] | None
Names = str | Sequence[str] | None


class ModelPlots:
    """Figures of a model. Each call returns its matplotlib ``Figure``.

    ``modes`` count from 1, and ``species`` and ``time`` are labels, as for ``sel``. ``ax`` is one
    Axes for each panel; given a single one, the defaults narrow to what fits in it. ``data`` stands
    in for the fitted data, which a loaded model of a grid lacks. On maps of stations,
    ``labels=True`` writes their names, or else their codes; it also takes the name of a coordinate
    to write, or a list of the stations to label.
    """

    def __init__(self, model: ModelView) -> None:
        self._model = model

    def __repr__(self) -> str:
        return f"<xstpca plots: {', '.join(name for name in vars(ModelPlots) if name[0] != '_')}>"

    def components(
        self,
        modes: Numbers = None,
        *,
        species: Names = None,
        phases: float | Sequence[float] | None = None,
        labels: LabelChoice = False,
        ax: Ax = None,
    ) -> Figure:
        """The leading components: maps, curves through the cycle, or loadings by species.

        Maps that change through a cycle are shown at four ``phases``, which are shares of the
        cycle from 0 to 1.
        """
        return mode_plots.components(
            PlotData.of(self._model, labelled=labels), modes, species, phases, ax
        )

    def scores(
        self,
        modes: Numbers = None,
        *,
        species: str | None = None,
        time: Any = None,
        labels: LabelChoice = False,
        ax: Ax = None,
    ) -> Figure:
        """The leading scores: series, maps, or both where they vary by place and time.

        With ``time``, a label or a slice, maps alone: the mean over the steps or cycles it selects.
        """
        return mode_plots.scores(
            PlotData.of(self._model, labelled=labels), modes, species, time, ax
        )

    def scree(self, *, species: Names = None, ax: Axes | None = None) -> Figure:
        """The share of the variance that each mode explains, and their running sum."""
        return mode_plots.scree(PlotData.of(self._model), species, ax)

    def fill(
        self,
        data: Data | None = None,
        *,
        time: Any = None,
        species: str | None = None,
        sample: Any = None,
        labels: LabelChoice = False,
        ax: Ax = None,
    ) -> Figure:
        """Maps of the observed values, the filled ones, and their standard deviation.

        A list for ``time`` gives a row for each entry. Among the steps that a label selects, by
        default all, one with about half of its values missing is shown. ``sample`` is a label of
        ``sample_dim``.
        """
        return fills.fill(PlotData.of(self._model, data, labels), time, species, sample, ax)

    def profile(
        self,
        place: Any = None,
        *,
        data: Data | None = None,
        time: Any = None,
        species: str | None = None,
        sample: Any = None,
        ax: Axes | None = None,
    ) -> Figure:
        """One place through time: observed and filled values, and the 90% band for a new one.

        ``place`` is a station's code or name, or a position (x, y) or (longitude, latitude),
        with a third coordinate on a surface or in a volume.
        ``time`` is a slice or a label such as "2015"; by default a long record shows its middle 400
        steps.
        """
        return fills.profile(PlotData.of(self._model, data), place, time, species, sample, ax)

    def average(
        self,
        data: Data | None = None,
        *,
        at: At | None = None,
        freq: str | None = None,
        regions: str | xr.DataArray | None = None,
        species: str | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """The mean over space through time, with its 90% band: one line for each of ``regions``.

        ``data``, ``at``, ``freq`` and ``regions`` are as for ``Model.average``.
        """
        places = as_places(at, self._model.layout)
        selection = {"data": data, "at": places, "freq": freq, "regions": regions}
        return uncertainty.average(PlotData.of(self._model, data), selection, species, ax)

    def calibration(self, *, ax: Ax = None) -> Figure:
        """What intervals held of the held-out values, and the error by distance from data."""
        return uncertainty.calibration(PlotData.of(self._model), ax)

    def gaps(
        self, data: Data | None = None, *, labels: LabelChoice = False, ax: Ax = None
    ) -> Figure:
        """The share of values missing by place, time and species. It reads all the data once."""
        return fills.gaps(PlotData.of(self._model, data, labels), ax)

    def outliers(
        self,
        data: Data | None = None,
        *,
        species: str | None = None,
        labels: LabelChoice = False,
        ax: Ax = None,
    ) -> Figure:
        """Where and when the outliers lie, and how far out. It reads all the data once."""
        return outliers.outliers(PlotData.of(self._model, data, labels), species, ax)

    def validation(self, *, ax: Ax = None) -> Figure:
        """The held-out error of the settings tried, the error to expect, and convergence."""
        return checks.validation(PlotData.of(self._model), ax)

    def mesh(self, *, labels: LabelChoice = False, ax: Axes | None = None) -> Figure:
        """The mesh of an fpca model: over its domain or its stations, or in a 3-D view."""
        return checks.mesh(PlotData.of(self._model, labelled=labels), ax)

    def trends(
        self,
        at: At | None = None,
        *,
        modes: Numbers = None,
        species: Names = None,
        labels: LabelChoice = False,
        ax: Ax = None,
    ) -> Figure:
        """Maps of the change per cycle of an fts model, or per year of fpca with ``detrend``.

        For fts, ``at`` gives other points or a grid, as for ``predict``, and ``modes`` shows the
        slopes of those modes' scores.
        """
        places = as_places(at, self._model.layout)
        return trends.trends(PlotData.of(self._model, labelled=labels), places, modes, species, ax)

    def shares(
        self,
        regions: str | xr.DataArray | None = None,
        *,
        data: Data | None = None,
        time: Any = None,
        species: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Pies of the species' filled means by region and season, with the total as their area.

        ``regions`` labels each place: a DataArray, or the name of a coordinate or covariate.
        ``time`` limits the means to a slice or a label such as "2015".
        """
        return shares.shares(PlotData.of(self._model, data), regions, species, time, ax)
