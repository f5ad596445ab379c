"""Run the speed comparisons named on the command line, or all of them."""

import pkgutil
import sys
from importlib import import_module

from benchmarks import speed
from benchmarks.harness import print_comparisons

if __name__ == "__main__":
    found = [module.name for module in pkgutil.iter_modules(speed.__path__)]
    names = sys.argv[1:] or [name for name in found if not name.startswith("_")]
    comparisons = []
    for name in names:
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        comparisons += import_module(f"benchmarks.speed.{name}").run()
    print_comparisons(comparisons)
