"""The frames that this process summed last. A fit and its verdict read each one many times."""

import threading
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

_Frame = dict[str, np.ndarray]


class RecentFrames:
    """Holds at most `capacity` bytes. What it returns must not be changed."""

    def __init__(self, capacity: int) -> None:
        self._frames: OrderedDict[Hashable, _Frame] = OrderedDict()
        self._room, self._lock = capacity, threading.Lock()

    def get(self, key: Hashable) -> _Frame | None:
        with self._lock:
            if key in self._frames:
                self._frames.move_to_end(key)
            return self._frames.get(key)

    def put(self, key: Hashable, frame: _Frame) -> None:
        with self._lock:
            if key not in self._frames:
                self._frames[key] = frame
                self._room -= _size(frame)
            while self._room < 0:
                self._room += _size(self._frames.popitem(last=False)[1])


def _size(frame: _Frame) -> int:
    return sum(values.nbytes for values in frame.values())
