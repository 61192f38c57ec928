"""Low-rank matrix completion, for the methods that fill a matrix as they go."""
