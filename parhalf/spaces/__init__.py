"""Hilbert spaces for half-densities. `protocol.py` is all that the layers above know of them."""
