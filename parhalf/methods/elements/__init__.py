"""The methods of spectral elements, as a run sees them."""
