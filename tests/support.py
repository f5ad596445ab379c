"""Helpers that tests of several packages share."""

import os
import subprocess
import sys

import pytest


def missing(reason):
    """Skip for want of a tool or file, except in CI, where everything must run."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def run_cli(*arguments, **options):
    """Run the real command in its own process."""
    command = [sys.executable, "-m", "hydrodask", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)
