"""The generator of a velocity with few modes, compiled."""
