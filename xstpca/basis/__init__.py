"""Finite elements, splines and designs: the small bases that unknowns are expanded in."""
