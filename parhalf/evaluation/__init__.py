"""Fields and the equation's coefficients at any points, by NumPy or by a kernel."""
