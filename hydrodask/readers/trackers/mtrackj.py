"""MTrackJ's data files: a line "Track", then lines "Point number x y slice frame channel"."""

from collections.abc import Iterator

import pandas as pd

from hydrodask.readers.recording import Format, Recording, Rows
from hydrodask.readers.tables.data_frames import frame_table
from hydrodask.readers.tables.interpreting import table_rows
from hydrodask.readers.text import read_lines


def _read(recording: Recording) -> Iterator[Rows]:
    recording.from_images, recording.length_unit = True, "px"
    recording.flat_because = "z counts slices (--columns z=z keeps it)"
    points, track, ended = [], 0, False
    for words in filter(None, map(str.split, read_lines(recording.path))):
        ended = words[0] == "End"
        if words[0] == "Track":
            track += 1
        elif words[0] == "Point":
            points.append([track, *map(float, words[2:6])])
    if not ended:
        raise EOFError("its last line is not 'End of MTrackJ Data File'")
    table = pd.DataFrame(points, columns=["id", "x", "y", "z", "frame"])
    return table_rows(recording, frame_table(table, recording.place))


MTRACKJ = Format("MTrackJ data", lambda recording: recording.top.startswith("MTrackJ "), _read)
