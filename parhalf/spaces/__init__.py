"""Bases on the ranks. The modules here are the interfaces, and each folder is one kind of space."""
