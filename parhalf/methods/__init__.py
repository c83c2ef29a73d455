"""The ways to solve a problem, and the plan that chooses among them."""
