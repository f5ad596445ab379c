"""The exam's own systems and grader, which are kept apart from the code that they grade."""

import importlib
import os
import sys
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

FOLDER = Path(os.environ.get("HYDRODASK_EXAM", Path(__file__).parents[3] / "shared" / "exam"))


@dataclass(frozen=True)
class Mark:
    grade: str
    seconds: float
    gigabytes: float
    resident_gigabytes: float


def load_exam():
    if not (FOLDER / "exam.py").exists():
        raise FileNotFoundError(f"There is no exam in {FOLDER}. Set HYDRODASK_EXAM to its folder.")
    sys.path.insert(0, str(FOLDER))
    try:
        return importlib.import_module("exam")
    finally:
        sys.path.remove(str(FOLDER))


def sit(name, folder, seed=None):
    """Without a seed, the system has the exam's own."""
    exam = load_exam()
    case = exam.CASES[name]
    if seed is not None:
        case = replace(case, arguments=case.arguments | {"seed": seed})
    done, peak = threading.Event(), [0, 0]
    watcher = threading.Thread(target=_watch_memory, args=(done, peak))
    watcher.start()
    try:
        grades, seconds = exam.sit({name: case}, Path(folder))
    finally:
        done.set()
        watcher.join()
    return Mark(grades[name], seconds[name], peak[0] / 1e9, peak[1] / 1e9)


def _watch_memory(done, peak):
    """The memory of all the command's processes: with shared pages once, and once for each."""
    while not done.wait(0.5):
        try:
            children = psutil.Process().children(recursive=True)
            sizes = [each.memory_full_info() for each in children]
            peak[0] = max(peak[0], sum(getattr(each, "pss", each.rss) for each in sizes))
            peak[1] = max(peak[1], sum(each.rss for each in sizes))
        except psutil.Error:
            continue
