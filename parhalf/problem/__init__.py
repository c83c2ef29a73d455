"""What is to be solved: a domain with its ends, a sum of terms, and a start. No basis, no MPI."""
