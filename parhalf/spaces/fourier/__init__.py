"""A periodic box, in Fourier modes: a whole box of them, or an adaptive set."""
