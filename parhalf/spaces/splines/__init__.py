"""Stored fields as B-splines."""
