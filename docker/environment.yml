# From the top of the checkout:
#   conda env create -f docker/environment.yml && conda activate fxpod && pip install .
name: fxpod
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - mpich
  - python-gmsh
  - h5py
  - scipy
  - matplotlib-base
  - python-calamine
  - pip
