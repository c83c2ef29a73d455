"""A result for people: reports, plots and exports. No MPI."""
