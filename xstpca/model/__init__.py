"""The fitted model that users hold: fitting, evaluation, rotation, bootstrap and saving."""
