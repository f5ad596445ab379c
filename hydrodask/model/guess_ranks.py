"""The ranks and the dimension of a model that was typed without them."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

from hydrodask.errors import InputError
from hydrodask.model.derived import POSITION, Definition, ingredients
from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.formula import SYMBOLS
from hydrodask.terms.matching import term_for
from hydrodask.terms.parser import names_in
from hydrodask.terms.space import UNIT_VECTORS, Space, is_density

_USUAL_RANKS = {"rho": 0, "p": 1, "v": 1, "j": 1, "Q": 2}
# Guesses stop at this many fields whose rank differs from what their names suggest.
_MOST_SURPRISES = 3
_DECLARE = 'If that misreads the model, declare "fields" with their ranks, and "dimensions".'


def infer_space(
    texts: Mapping[str, Sequence[str]],
    ranks: Mapping[str, int] | None,
    dimensions: int | None,
    derived: Mapping[str, Definition],
) -> Space:
    """The most usual space in which every term fits its equation."""
    known = derived_ranks(derived)
    if isinstance(ranks, Mapping):
        ranks = {**ranks, **{name: rank for name, rank in known.items() if name not in ranks}}
    if ranks is not None and dimensions is not None:
        return Space.from_ranks(dimensions, ranks)
    values, operators = list(texts), set()
    for text in (text for each in texts.values() for text in each):
        named, applied = names_in(text)
        values += named
        operators.update(applied)
    values += [name for each in derived.values() for name in ingredients(each)]
    marks = operators | set(values)
    no_fields = {*UNIT_VECTORS, *SYMBOLS, *known} - set(texts)
    names = [name for name in dict.fromkeys(values) if name not in no_fields]
    unknown = (guess | known for guess in _rank_guesses(names, list(texts), "dx" in marks))
    guesses = [ranks] if ranks is not None else unknown
    failures = []
    for guess in guesses:
        for each in [dimensions] if dimensions is not None else _dimension_guesses(guess, marks):
            try:
                space = Space.from_ranks(each, guess)
                for field, terms in texts.items():
                    for text in terms:
                        term_for(field, text, space)
                return space
            except TermError as error:
                failures.append(str(error))
    raise InputError(f"{failures[0]} {_DECLARE}")


def derived_ranks(derived: Mapping[str, Definition]) -> dict[str, int]:
    return {name: int(each == POSITION) for name, each in derived.items()}


def _dimension_guesses(ranks: Mapping[str, int], marks: set[str]) -> list[int]:
    if marks & {"dz", "ez", "z"} - set(ranks):
        return [3]
    scalar = isinstance(ranks, Mapping) and not any(ranks.values())
    return [1, 2, 3] if "dx" in marks and scalar else [2, 3]


def _rank_guesses(names: list[str], evolved: list[str], along_x: bool) -> Iterator[dict[str, int]]:
    hints = {name: _USUAL_RANKS.get(name.partition("_")[0]) for name in names}
    for name in names:
        # A slip of the pen must not pass for a supplied field.
        if name not in evolved and hints[name] is None:
            raise InputError(
                f"There is no field {name!r}. {choices(name, evolved)} If the data supply it, "
                'declare all "fields" with their ranks.'
            )
    # Beside a density the usual names are meant as usual, so a term of the wrong rank is an
    # error rather than a clue. Elsewhere, v may be one of two chemicals.
    binding = any(map(is_density, names)) and not along_x
    free = [name for name in names if not (is_density(name) or (binding and hints[name]))]
    usual = {name: hint or 0 for name, hint in hints.items()}
    for surprises in range(_MOST_SURPRISES + 1):
        guesses = [
            usual | dict(zip(changed, other, strict=True))
            for changed in combinations(free, surprises)
            for other in product(*({0, 1, 2} - {usual[name]} for name in changed))
        ]
        yield from sorted(guesses, key=lambda guess: sum(guess.values()))
