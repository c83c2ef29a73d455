"""Fields in data files. Only `source` and `clock` are imported before a case names a file."""
