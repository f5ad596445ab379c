"""Run as a script. This folder is then a package by itself, so that a rank starts quickly."""

import importlib
import sys
import traceback
from pathlib import Path

if __name__ == "__main__":
    try:
        sys.path.append(str(Path(__file__).parents[1]))
        importlib.import_module("ranks.stepping").run()
    except Exception:
        # The other ranks would wait for this one for ever.
        traceback.print_exc()
        if mpi := sys.modules.get("mpi4py.MPI"):
            mpi.COMM_WORLD.Abort(1)
        sys.exit(1)
