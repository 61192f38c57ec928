"""Plots on a flat mesh, on a surface in space, and in a volume."""

import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from tests.saved.record import fitted


def drawn(figure):
    figure.canvas.draw()
    axes = [*figure.axes, *(inset for ax in figure.axes for inset in ax.child_axes)]
    return axes, [artist for ax in axes for artist in ax.collections]


def test_faces_are_drawn_as_polygons_in_their_colours():
    model, ds = fitted("faces")
    _, artists = drawn(model.plot.components())
    maps = [artist for artist in artists if type(artist) is PolyCollection]
    assert len(maps) == 2
    n_triangles = int((ds.corners.count("n_corner") - 2).sum())
    assert len(maps[0].get_paths()) == n_triangles
    assert len(np.unique(maps[0].get_facecolors(), axis=0)) > 10


@pytest.mark.parametrize(("plot", "n_views"), [("components", 2), ("fill", 3)])
def test_a_surface_is_drawn_in_space(plot, n_views):
    model, _ = fitted("surface")
    _, artists = drawn(getattr(model.plot, plot)())
    assert sum(isinstance(artist, Poly3DCollection) for artist in artists) == n_views


def test_a_volume_is_drawn_as_slices_from_the_top_down():
    model, _ = fitted("sea")
    axes, _ = drawn(model.plot.components())
    titles = [ax.get_title() for ax in axes if ax.get_title().startswith("depth")]
    assert titles == 2 * [f"depth = {depth} m" for depth in (0, 20, 50, 100)]
