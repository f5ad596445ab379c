"""What to record next, when no model is validated."""

from collections.abc import Iterable

from hydrodask.estimates.estimate import Check, Question
from hydrodask.estimates.frames import GridFrames

_LONGER = "Record longer, or add runs: the held-out frames are too few to settle the law."
_MORE = "Record more particles, or longer: counting noise hides what the law may lack."
_VARIED = "Add a run that starts from another pattern, on which the rival laws part."
_MISSING = (
    "Earlier frames foretell a part of the change in {0} that no term does. A field that acts on "
    "{0} seems to be missing: record it too, or name a term with --add."
)
_SCALARS = (
    "The fields u and v were read as the components of one vector. If they are separate, such as "
    "two concentrations, give --columns a=u,b=v."
)


def advice_for(
    question: Question, checks: Iterable[Check], refusals: Iterable[str]
) -> tuple[str, ...]:
    """`checks` are those of the closest model. `refusals` already hold their own remedies."""
    found = [_SCALARS] if _was_joined_from_letters(question) else []
    for check in (each for each in checks if not each.passed):
        kind, _, field = check.name.partition(" of ")
        if kind in ("power", "terms", "steps"):
            found.append(_MORE if question.particles else _LONGER)
        elif kind == "left":
            found.append(_MISSING.format(field))
        elif kind == "rivals":
            found.append(_VARIED)
    return tuple(dict.fromkeys([*found, *refusals]))


def _was_joined_from_letters(question: Question) -> bool:
    """u and v name a flow's components, and just as often the two fields of a reaction."""
    frames = question.frames[0]
    notes = frames.store.attrs.get("notes", ()) if isinstance(frames, GridFrames) else ()
    return any(note.lower().startswith("joined 'u', 'v' as") for note in notes)
