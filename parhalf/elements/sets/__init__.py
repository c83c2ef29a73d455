"""Sets that are cut out of a mesh, which need not follow their edges."""
