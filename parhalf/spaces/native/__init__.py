"""Compiled loops: how they are written, and how their machine code is kept."""
