"""A user's fields as Fourier series, with what their samples could miss."""
