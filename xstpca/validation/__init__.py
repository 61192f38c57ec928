"""Hold-out schemes, error measures, the search over settings, and calibrated error bars."""
