"""A box with walls or open ends, in nodal form."""
