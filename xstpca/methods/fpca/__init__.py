"""Functional PCA on a mesh, and its smoother."""
