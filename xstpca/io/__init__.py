"""Archives, station tables and model files."""
