"""What samples of a user's field show: its spectral envelope, and its events in time."""
