"""Formulas as data: their parser, and the arithmetics that evaluate them."""
