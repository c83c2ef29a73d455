# Every target sets up what it needs first.
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Open MPI refuses root without these, and a container often has no other user.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1

# The tests launch Python some hundreds of times, and each launch would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

RANKS ?= $(shell scripts/cores.sh)
MPIRUN ?= mpirun -n $(RANKS)
QUICK := -m "not slurm and not hosts" -n 2 --dist worksteal
RANDOM_TESTS := tests/methods/test_random.py tests/methods/test_density.py tests/adapt/test_mode_sets.py \
  tests/spaces/nodal/test_random_bound.py tests/spaces/sphere/test_sphere.py \
  tests/spaces/fourier/test_broadband.py tests/io/data/test_forms.py

.PHONY: setup run test test-long test-slurm test-hosts test-pip test-oldest lint docs figures bench

setup:
	@scripts/setup.sh

run: setup
	$(MPIRUN) $(BIN)/parhalf run abc-resolved -o runs/abc-resolved
	$(BIN)/parhalf plot runs/abc-resolved -o $(CURDIR)/abc.png

test: setup
	$(BIN)/python -m pytest $(QUICK) $(PYTEST)

test-long: setup
	PARHALF_LONG=1 $(BIN)/python -m pytest $(QUICK) $(PYTEST)
	PARHALF_LONG=1 PARHALF_RANK_CASES=500 $(BIN)/python -m pytest tests/parallel/test_random_ranks.py $(PYTEST)
	PARHALF_TRIALS=1000 $(BIN)/python -m pytest $(RANDOM_TESTS) $(PYTEST)
	$(BIN)/python tests/hard_problems.py 0 500
	$(BIN)/python tests/model_files.py 0 300
	for ranks in 1 2 3 4; do PARHALF_LONG=1 PARHALF_TRIALS=500 timeout 2h mpirun --oversubscribe -n $$ranks \
	  $(BIN)/python -m mpi4py -m pytest --with-mpi -xq $(RANDOM_TESTS) || exit; done

test-slurm:
	@scripts/setup.sh slurmctld slurmd slurm-client munge
	$(BIN)/python -m pytest -m slurm $(PYTEST)

test-hosts:
	@scripts/setup.sh iproute2
	$(BIN)/python -m pytest -m hosts $(PYTEST)

test-pip:
	@scripts/setup.sh libblas-dev liblapack-dev pkg-config
	scripts/pip_env.sh .venv-pip
	.venv-pip/bin/python -m pytest $(QUICK) $(PYTEST)

test-oldest: setup
	scripts/oldest_env.sh .venv-oldest
	.venv-oldest/bin/python -m pytest $(QUICK) $(PYTEST)

lint:
	@scripts/setup.sh shellcheck
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	shellcheck --external-sources --source-path=SCRIPTDIR .ci/run scripts/*.sh jobs/*.sh jobs/*.sbatch

docs: setup
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site
	$(BIN)/python scripts/notebooks.py site

figures: setup
	$(BIN)/python postprocess/paper_circle.py figures
	$(MPIRUN) $(BIN)/python postprocess/paper_abc.py runs/paper
	$(BIN)/parhalf plot $(addprefix runs/paper/,half-density particles galerkin) -o figures/paper-abc.png

bench:
	@scripts/setup.sh libfftw3-mpi-dev iproute2 vde-switch vde-wirefilter
	$(BIN)/python -m parhalf.install bench
	scripts/dedalus_env.sh .venv-dedalus
	scripts/peers_env.sh .venv-peers
	$(BIN)/python benchmarks/run.py $(BENCH)
