"""What the modes leave over, on grids and at stations: local fields and error bars."""
