"""The steps from a CSV or Excel file to a station Dataset."""
