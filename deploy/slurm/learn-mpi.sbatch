#!/bin/bash
# One fixed allocation: a rank for the scheduler, one for the command, and the rest for workers.
#   sbatch --ntasks=66 deploy/slurm/learn-mpi.sbatch tracks.csv --fps 40 --out run
#SBATCH --job-name=hydrodask-learn
#SBATCH --ntasks=18
#SBATCH --mem-per-cpu=4G
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

# The scheduler listens on the cluster's network. A certificate for this job keeps others out.
keys=$(mktemp -d "$PWD/.tls-XXXXXX")
trap 'rm -r "$keys"' EXIT
openssl req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=hydrodask \
    -keyout "$keys/key.pem" -out "$keys/cert.pem" 2>/dev/null

srun hydrodask learn --scheduler mpi --memory "${SLURM_MEM_PER_CPU}MiB" \
    --tls-ca "$keys/cert.pem" --tls-cert "$keys/cert.pem" --tls-key "$keys/key.pem" "$@"
