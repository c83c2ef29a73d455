"""Files: cases, data, results and checkpoints. No MPI."""
