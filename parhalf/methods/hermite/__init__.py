"""The long run on open axes, in Hermite functions."""
