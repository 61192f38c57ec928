"""Which dimension is space, time or species, and the way back to the user's labels."""
