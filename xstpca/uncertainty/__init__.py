"""From a method's own error bars to a distribution for every value, the same for all methods.

The words used here:

trial
    A block of the sample, with the errors at values that the estimate had not seen (`trials`).
prior errors
    The errors of an estimate that has no observation to go by: the mean or season. No error bar
    needs to exceed them, and far from all data each must reach them.
remoteness
    The share of the prior errors' variance that the observations around a cell leave unexplained,
    from 0 to 1 (`remoteness`).
modulation
    The factor by which the size of errors follows the level, the season, the time of day and the
    remoteness (`modulation`).
law
    The shape (`shape`) and the correlation (`correlogram`) of errors over their size.
regime
    Where a cell lies among the laws: near data, deep in a gap, or beyond all data.

`error_model.ErrorModel` holds all of these, and `fit` learns them.
"""
