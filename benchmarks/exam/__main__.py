"""`make exam`, or: python -m benchmarks.exam [--seed N] [--peer] [NAME ...]"""

import argparse
import statistics
from collections import Counter
from pathlib import Path

from benchmarks.exam.sitting import load_exam, sit
from benchmarks.harness import print_table


def peer_cell(case, path):
    from benchmarks.exam.peer import examine

    terms, seconds = examine(case, path)
    if seconds is None:
        return "does not apply"
    return f"{f'right, in {terms} terms' if terms else 'wrong'} ({seconds:.0f} s)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, help="Another seed for every system.")
    parser.add_argument("--peer", action="store_true", help="Run PySINDy too.")
    parser.add_argument("--out", type=Path, default=Path("out/exam"))
    options = parser.parse_args()
    cases = load_exam().CASES
    folder = options.out / ("own-seeds" if options.seed is None else f"seed-{options.seed}")
    marks = {name: sit(name, folder, options.seed) for name in options.names or cases}
    rows = [
        [name, x.grade.lower(), f"{x.seconds:.0f} s", f"{x.gigabytes:.2f} GB"]
        for name, x in marks.items()
    ]
    for row in rows if options.peer else ():
        row.append(peer_cell(cases[row[0]], folder / (row[0] + cases[row[0]].suffix)))
    print_table(["System", "hydrodask", "Time", "Memory", *["PySINDy"] * options.peer], rows)
    median = statistics.median(each.seconds for each in marks.values())
    print(dict(Counter(each.grade for each in marks.values())), f"median {median:.0f} s")
    resident = max(each.resident_gigabytes for each in marks.values())
    print(f"With shared pages counted for each process, the most memory is {resident:.1f} GB.")


if __name__ == "__main__":
    main()
