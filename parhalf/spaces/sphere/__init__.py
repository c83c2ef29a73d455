"""The sphere, in spherical harmonics."""
