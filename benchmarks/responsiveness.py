"""How long a user waits for the command's help, and for a new selection from stored moments."""

import subprocess
import sys
import tempfile

import hydrodask as hd
from benchmarks.harness import best_time, print_table
from hydrodask.pipeline.demonstration import SETTINGS

if __name__ == "__main__":
    command = [sys.executable, "-m", "hydrodask", "--help"]
    help_time = best_time(lambda: subprocess.run(command, check=True, capture_output=True))
    with tempfile.TemporaryDirectory() as folder:
        particles = hd.agents.chiral(out=f"{folder}/particles.zarr", duration=500)
        options = {**SETTINGS, "out": f"{folder}/run", "validate": False, "report": False}
        hd.learn(particles.encoding["source"], **options)
        changes = {"remove": ["p: lap(lap(p))", "rho: lap(rho)"], "importance": 0.8}
        again = best_time(lambda: hd.learn(particles.encoding["source"], **options, **changes))
    print_table(
        ("Work", "Seconds", "Target"),
        [
            ("`hydrodask --help`", f"{help_time:.2f}", 0.5),
            ("`hd.learn` again, with two terms fewer and another threshold", f"{again:.2f}", 1),
        ],
    )
