"""The built-in spectral solver, and Dedalus under MPI."""
