"""Fields in data files."""
