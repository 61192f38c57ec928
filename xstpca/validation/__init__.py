"""Hold-out schemes and error measures."""
