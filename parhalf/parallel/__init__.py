"""The communicator, blocks of arrays, exchanges and the start of PETSc."""
