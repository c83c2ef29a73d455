# shellcheck shell=bash
# All that differs between clusters. Edit this file, or name a copy of it in PARHALF_SITE.

: "${ACCOUNT:=}"                  # Empty for your default.
: "${PARTITION:=}"                # Empty for the cluster's default.
: "${LAUNCHER:=srun --mpi=pmix}"  # Or mpirun. `srun --mpi=list` shows what srun offers.
: "${TIME_LIMIT:=04:00:00}"       # Of one job. A longer run requeues itself.
: "${MARGIN:=300}"                # Seconds kept back from that for the last checkpoint.
: "${MAX_REQUEUES:=100}"
: "${MAX_RANKS:=1024}"
: "${GROWTH_MEMORY:=2000}"        # Megabytes a rank that a run may grow into.

# Puts parhalf, and the MPI that it was built with, on the path.
load_environment() {
  # module load openmpi hdf5-parallel petsc fftw
  PATH=$PARHALF_JOBS/../.venv/bin:$PATH
}
