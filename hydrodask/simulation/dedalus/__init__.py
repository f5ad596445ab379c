"""The same models in Dedalus 3, with its RK443 scheme, on MPI ranks in their own processes.

Dedalus is never imported here: importing it starts MPI. Like the built-in solvers, this package
uses no stores, so it can run inside a task.
"""

from hydrodask.simulation.dedalus.solver import (
    TIMEOUT,
    TOLERANCE,
    dedalus_available,
    integrate,
    start,
    takes_noise,
)

__all__ = ["TIMEOUT", "TOLERANCE", "dedalus_available", "integrate", "start", "takes_noise"]
