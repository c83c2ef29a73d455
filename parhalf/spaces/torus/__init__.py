"""The periodic box, with a box of modes or a set that follows the spectrum."""
