#!/bin/sh
# Build Dedalus and the MPI extras into the environment of the Python named by $1.
set -u

# Looked up, not imported: importing Dedalus starts MPI.
"$1" -c 'import importlib.util as u, sys; sys.exit(not all(map(u.find_spec, ("dedalus", "dask_mpi"))))' &&
    exit 0

if command -v mpicc >/dev/null; then
    echo "Building Dedalus (GPL-3) against this system's MPI and FFTW. It takes a few minutes."
    CC=mpicc "$1" -m pip install --quiet --disable-pip-version-check --editable ".[dedalus,mpi]" &&
        exit 0
fi
echo "Dedalus is not installed: it needs mpicc and FFTW's MPI headers. Its tests will skip."
[ -z "${CI:-}" ]
