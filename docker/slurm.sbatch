#!/bin/bash
# Untried: builds a model on a cluster. Submit with: sbatch docker/slurm.sbatch study.toml
#SBATCH --job-name=fxpod
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --time=01:00:00
set -euo pipefail

# Load a DOLFINx built against the cluster's MPI here, with fxpod installed beside it.
# The wheel brings its own MPI, which is not tuned for a cluster's network.

export OMP_NUM_THREADS=1
# The model must land on a file system that every node can read.
srun fxpod build "$1" -o model.npz
