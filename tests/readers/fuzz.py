"""Damaged files must be read or refused: no traceback, hang or runaway memory.

Run as `make fuzz`, or `python -m tests.readers.fuzz COUNT [SEED]`. Failures are kept in out/fuzz.
"""

import faulthandler
import io
import random
import re
import resource
import shutil
import sys
import tempfile
import traceback
from pathlib import Path

import numpy as np

import hydrodask as hd
from tests.readers.support import cube, walk

MOST_SECONDS, MOST_KILOBYTES = 60, 2**20
TOKENS = [
    *(b"nan", b"inf", b"-1", b"0", b"1e308", b"1e-320", b"9999", b"x", b"frame", b"id", b"ZONE"),
    *(b"9" * 30, b"2000000000", b"01/02/2024 10:00", b"1:02:03", b"1,5", b"", b'"', b"#", b"\0"),
    *(b"\n", b",", b";", b"\t", b" ", b"\xff", b"(", b"=", b"<a>", b"ITEM: ATOMS", "١".encode()),
]


def seeds():
    """For each format, the name of its files and their contents."""
    table = walk(frames=4, particles=3)
    rows, frames = list(table.itertuples()), [each for _, each in table.groupby("frame")]

    def body(part, names):
        return part[names.split()].to_csv(sep=" ", header=False, index=False)

    lattice = "".join(f"{x / 2} {y / 2} {x}.5 {y}.25 1\n" for y in range(3) for x in range(4))
    spots = "".join(
        f'<Spot ID="{r.Index}" FRAME="{r.frame}" POSITION_X="{r.x}" POSITION_Y="{r.y}"/>\n'
        for r in rows
    )
    edges = "".join(f'<Edge SPOT_SOURCE_ID="{i}" SPOT_TARGET_ID="{i + 3}"/>\n' for i in range(9))
    dates = [f"0{1 + frame}/03/2024 12:00:00" for frame in table.frame]
    texts = {
        "plain.csv": table.assign(theta=1.0, vx=1.0, vy=2.0, type="a").to_csv(index=False),
        "titled.csv": "Run 1\n" + table.to_csv(sep=";", decimal=","),
        "dated.csv": table.drop(columns="frame").assign(time=dates, well="A").to_csv(),
        "nodes.csv": table.assign(id=table.index, parent_id=table.index - 3).to_csv(index=False),
        "wide.csv": "t,x1,y1,x2,y2\n0,1,2,3,4\n1,2,3,4,5\n",
        "poses.csv": "scorer,a,a\nbodyparts,b,b\ncoords,x,y\n0,1.5,2.5\n1,2.5,3.5\n",
        "fish_id1.csv": "frame,X#wcentroid (cm),Y#wcentroid (cm),time\n0,1,2,0\n1,2,3,0.1\n",
        "people.txt": "# PeTrack\n# framerate: 25 fps\n" + body(table, "id frame x y"),
        "run.dump": "".join(
            f"ITEM: TIMESTEP\n{i}\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS pp pp pp\n"
            f"0 2000\n0 2000\n-1 1\nITEM: ATOMS id x y\n{body(part, 'id x y')}"
            for i, part in enumerate(frames)
        ),
        "run.xyz": "".join(
            f'3\nLattice="2000 0 0 0 2000 0 0 0 1" Properties=id:I:1:pos:R:2 Time={i}\n'
            + body(part, "id x y")
            for i, part in enumerate(frames)
        ),
        "model.xml": f"<TrackMate><Model>{spots}<AllTracks>{edges}</AllTracks></Model></TrackMate>",
        "cells.mdf": "MTrackJ 1\nTrack 1\nPoint 1 1 2 1 1 1\nPoint 2 2 3 1 2 1\nEnd of file\n",
        "openpiv#.txt": "# x y u v sig2noise\n" + lattice,
        "tecplot#.dat": 'VARIABLES="X mm","Y mm","U m/s","V m/s","CHC"\nZONE I=4, J=3\n' + lattice,
        "davis#.txt": '#DaVis 8 2D-vector 16 4 3 "p" "mm" "p" "mm" "v" "m/s"\n' + lattice,
    }
    np.save(array := io.BytesIO(), cube(table))
    np.savez(grid := io.BytesIO(), t=np.arange(3.0), x=np.arange(5.0), u=np.eye(3, 5))
    binary = {"tracks.npy": array.getvalue(), "grid.npz": grid.getvalue()}
    return {name: text.encode() for name, text in texts.items()} | binary


def damage(content, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        parts = re.split(
            rng.choice([rb"(\n)", rb"([\s,;=\"]+)", rb"([\s,;=\"]+)", rb"(?s)(.)"]), content
        )
        at, other = rng.randrange(len(parts)), rng.choice(parts)
        changes = [[rng.choice(TOKENS)]] * 3 + [[], [other], [parts[at]] * rng.choice([2, 300])]
        parts[at : None if rng.random() < 0.1 else at + 1] = rng.choice(changes)
        content = b"".join(parts)
    return content


def main(count=2000, seed=0):
    samples, failures, read = sorted(seeds().items()), 0, 0
    for case in range(count):
        rng = random.Random(f"{seed} {case}")
        name, content = samples[case % len(samples)]
        with tempfile.TemporaryDirectory() as scratch:
            (folder := Path(scratch) / "source").mkdir()
            contents = [damage(content, rng), *[content] * (2 if "#" in name else 0)]
            rng.shuffle(contents)
            for number, each in enumerate(contents):
                (folder / name.replace("#", str(number))).write_bytes(each)
            faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
            try:
                hd.read(folder, out=Path(scratch) / "store", dt=1 if "#" in name else None)
                read += 1
            except hd.InputError:
                pass
            except Exception:
                failures += 1
                print(f"Case {case}, {name}:", traceback.format_exc(limit=-2))
                shutil.copytree(folder, f"out/fuzz/{seed}-{case}", dirs_exist_ok=True)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if peak / (2**10 if sys.platform == "darwin" else 1) > MOST_KILOBYTES:
            sys.exit(f"Case {case}, {name}, took over {MOST_KILOBYTES >> 10} MB.")
    print(f"{count} files: {read} read, {count - read - failures} refused, {failures} tracebacks.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
