"""A product of periodic, walled and open axes, with a field held at its nodes."""
