"""Compiled loops: how they are traced, and how their machine code is kept."""
