#!/bin/bash
# One small job, which submits and cancels worker jobs as the work grows and shrinks.
#   sbatch deploy/slurm/learn.sbatch tracks.csv --fps 40 --out run --workers 64 --memory 4GB
# The workers' queue, account and time limit go in the [cluster] table of a --config file.
#SBATCH --job-name=hydrodask-learn
#SBATCH --ntasks=1
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

exec hydrodask learn --scheduler slurm "$@"
