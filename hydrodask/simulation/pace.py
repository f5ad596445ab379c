"""When to give up on a run. The ranks of Dedalus load this file alone, so it imports nothing."""


class Pace:
    """Tells early that a run cannot end within its steps, so that it does not spend them all."""

    STEPS_MEASURED = 250
    # While steps are still lengthening, as after a sharp start, the end may be this much too far.
    _MARGIN = 100
    # Steps that have shrunk by this factor will not recover.
    _COLLAPSED = 30

    def __init__(self, start: float, end: float, max_steps: int) -> None:
        self._end, self._max_steps, self._steps, self._time = end, max_steps, 0, start
        self._best = 0.0

    def is_hopeless(self, steps: int, time: float) -> bool:
        if steps - self._steps < self.STEPS_MEASURED:
            return False
        pace, best = (time - self._time) / (steps - self._steps), self._best
        self._steps, self._time, self._best = steps, time, max(pace, best)
        if pace >= 1.5 * best:
            return False
        margin = 1 if pace < best / self._COLLAPSED else self._MARGIN
        return time + margin * pace * (self._max_steps - steps) < self._end
