"""Time steps: the integrators, their one controller, and PETSc TS around them."""
