name: hypercircle
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich=5
  - numba=0.*
  - scipy=1.*
  - python-gmsh=4.*
  - h5py=3.*=mpi_mpich*
  - pyvista=0.*
  - mesa-llvmpipe
  - matplotlib-base=3.*
  - pip
  - setuptools
  - pytest
  - pytest-xdist
  - ruff
  - mypy
