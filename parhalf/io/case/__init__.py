"""Case files, which are one way to write a problem."""
