"""Grids, points and meshes: where places are, and which are neighbours."""
