"""Fitted models: one shared facade and one file per family."""
