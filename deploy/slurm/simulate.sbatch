#!/bin/bash
# A model on a large grid, with Dedalus on every task of the allocation.
#   sbatch --ntasks=64 deploy/slurm/simulate.sbatch run/model.json --duration 1000 --out future.zarr
# If srun does not start MPI ranks by itself at your site, set SLURM_MPI_TYPE (srun --mpi=list).
#SBATCH --job-name=hydrodask-simulate
#SBATCH --ntasks=16
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

# The ranks read their problem from scratch space, so every node must see it.
export DASK_HYDRODASK__SCRATCH=${DASK_HYDRODASK__SCRATCH:-$PWD}
exec hydrodask simulate --solver dedalus --ranks "$SLURM_NTASKS" --launcher srun "$@"
