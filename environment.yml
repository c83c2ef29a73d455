# The whole stack from conda-forge. See docs/install.md.
name: parhalf
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - openmpi
  - mpi4py
  - mpi4py-fft
  - petsc=*=*real*
  - petsc4py!=3.25.* # That build fails to import after netCDF4, by a clash within Cython.
  - slepc4py
  - h5py=*=mpi_openmpi*
  - netcdf4
  - cachetools
  - cf-units
  - cftime
  - ducc0
  - llvmlite>=0.45
  - matplotlib-base
  - numpy
  - pyproj
  - scipy>=1.13
  - threadpoolctl
  - tomli-w
  - tqdm
  - xarray
  - pip
  - setuptools
