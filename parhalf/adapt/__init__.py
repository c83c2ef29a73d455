"""How large a space a run needs, and how large a one it may have."""
