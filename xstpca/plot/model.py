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

    These arguments mean the same in every call that has them.

    Parameters
    ----------
    modes
        A mode's number or a list, counted from 1. By default the first few.
    species
        A label or a variable's name; a list where several fit in the figure.
    time
        A label or a slice, as for ``sel``.
    sample
        A label of ``sample_dim``.
    data
        It stands in for the fitted data, which a loaded model of a grid lacks.
    labels
        On maps of stations, True writes their names, or else their codes. It also takes the
        name of a coordinate to write, or a list of the stations to label.
    ax
        One Axes for each panel. Given a single one, the defaults narrow to what fits in it.

    Examples
    --------
    >>> import xstpca
    >>> model = xstpca.datasets.lake(n_years=2, size=12).stpca.fit("lswt", n_modes=2)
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

        Parameters
        ----------
        phases
            Where maps change through a cycle, the shares of it to show, from 0 to 1. By default
            four.

        Examples
        --------
        >>> figure = model.plot.components([1, 2])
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

        Examples
        --------
        >>> figure = model.plot.scores(1)
        """
        return mode_plots.scores(
            PlotData.of(self._model, labelled=labels), modes, species, time, ax
        )

    def scree(self, *, species: Names = None, ax: Axes | None = None) -> Figure:
        """The share of the variance that each mode explains, and their running sum.

        Examples
        --------
        >>> model.plot.scree().savefig("scree.pdf")
        """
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
        default all, one with about half of its values missing is shown.

        Examples
        --------
        >>> figure = model.plot.fill(time="2011-06")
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

        Without ``time``, a long record shows its middle 400 steps.

        Parameters
        ----------
        place
            A station's code or name, or a position (x, y) or (longitude, latitude), with a third
            coordinate on a surface or in a volume.

        Examples
        --------
        >>> figure = model.plot.profile((29.7, -4.8))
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

        Parameters
        ----------
        at, freq, regions
            As for ``Model.average``.

        Examples
        --------
        >>> figure = model.plot.average(regions=model.mean().lon > 30)
        """
        places = as_places(at, self._model.layout)
        selection = {"data": data, "at": places, "freq": freq, "regions": regions}
        return uncertainty.average(PlotData.of(self._model, data), selection, species, ax)

    def calibration(self, *, ax: Ax = None) -> Figure:
        """What intervals held of the held-out values, and the error by distance from data.

        Examples
        --------
        >>> figure = model.plot.calibration()
        """
        return uncertainty.calibration(PlotData.of(self._model), ax)

    def gaps(
        self, data: Data | None = None, *, labels: LabelChoice = False, ax: Ax = None
    ) -> Figure:
        """The share of values missing by place, time and species. It reads all the data once.

        Examples
        --------
        >>> figure = model.plot.gaps()
        """
        return fills.gaps(PlotData.of(self._model, data, labels), ax)

    def outliers(
        self,
        data: Data | None = None,
        *,
        species: str | None = None,
        labels: LabelChoice = False,
        ax: Ax = None,
    ) -> Figure:
        """Where and when the outliers lie, and how far out. It reads all the data once.

        Examples
        --------
        >>> figure = model.plot.outliers()
        """
        return outliers.outliers(PlotData.of(self._model, data, labels), species, ax)

    def validation(self, *, ax: Ax = None) -> Figure:
        """The held-out error of the settings tried, the error to expect, and convergence.

        Examples
        --------
        >>> figure = model.plot.validation()
        """
        return checks.validation(PlotData.of(self._model), ax)

    def mesh(self, *, labels: LabelChoice = False, ax: Axes | None = None) -> Figure:
        """The mesh of an fpca model: over its domain or its stations, or in a 3-D view.

        Examples
        --------
        >>> figure = model.plot.mesh()
        """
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

        For fts, ``modes`` shows the slopes of those modes' scores.

        Parameters
        ----------
        at
            For fts, other points or a grid, as for ``predict``.

        Examples
        --------
        >>> network = xstpca.datasets.air_quality_network(n_stations=12, n_years=3)
        >>> figure = network.stpca.fit("pm10", local=False).plot.trends(labels=True)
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

        Parameters
        ----------
        regions
            A label for each place: a DataArray, or the name of a coordinate or covariate.

        Examples
        --------
        >>> air = xstpca.datasets.pollutant_network(n_stations=12, n_days=60)
        >>> mixture = air.stpca.fit("concentration", n_modes=2, local=False)
        >>> figure = mixture.plot.shares(air["land_use"])
        """
        return shares.shares(PlotData.of(self._model, data), regions, species, time, ax)
