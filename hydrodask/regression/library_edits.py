"""The library that a user's options describe for the fields at hand."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from hydrodask.errors import InputError
from hydrodask.terms.expression import Term
from hydrodask.terms.library import Library
from hydrodask.terms.matching import as_combination, term_for

Edits = str | Iterable[str]


def build_library(
    ranks: Mapping[str, int],
    dimensions: int,
    library: Library | str | None = None,
    *,
    add: Edits = (),
    remove: Edits = (),
    fix: Edits = (),
    **rules: Any,
) -> Library:
    """`rules` are the keywords of `Library.default`. Edits read "p: lap(p)" or "p: p = -0.009"."""
    given = [name for name, value in rules.items() if value is not None and value is not False]
    if is_default := library is None:
        library = Library.default(ranks, dimensions=dimensions, **rules)
    elif set(given) - {"chiral"}:
        raise InputError(
            f"A library was given, so there is nothing for {', '.join(given)} to shape. Leave out "
            "one or the other."
        )
    elif isinstance(library, str):
        library = Library.preset(library)
    elif not isinstance(library, Library):
        raise InputError(
            f"The library is a preset's name or an hd.Library, not a {type(library).__name__}. "
            'Make one from terms with hd.Library({"p": ["p", "lap(p)"]}, fields={"p": 1}).'
        )
    _check_fits(library, ranks, dimensions)
    for kind, field, term, value in edits_of({"add": add, "remove": remove, "fix": fix}):
        if value is not None:
            library = library.fix(field, term, value)
        elif kind == "add":
            library = library.add(field, term)
        elif not (is_default and _is_only_searched(library, field, term)):
            library = library.remove(field, term)
    return library


def _is_only_searched(library: Library, field: str, text: str) -> bool:
    """Whether the increments form may offer a term that this library lacks."""
    from hydrodask.regression.forms.increments.dictionary import Request, dictionary

    if field not in library.equations:
        return False
    space, term = library.space, term_for(field, text, library.space)

    def is_among(terms: Iterable[Term]) -> bool:
        return any(as_combination(term, [each], space) for each in terms)

    return not is_among(library.equations[field]) and is_among(
        dictionary(Request(space, field, wide=True))
    )


def edits_of(settings: Mapping[str, Any]) -> Iterator[tuple[str, str, str, float | None]]:
    """Each `add`, `remove` and `fix` as its kind, equation, term, and the value that it fixes."""
    for kind in ("add", "remove"):
        for text in _listed(settings.get(kind)):
            yield kind, *_split(text, "p: lap(p)"), None
    for text in _listed(settings.get("fix")):
        field, statement = _split(text, "p: p = -0.009")
        term, _, number = statement.partition("=")
        try:
            value = float(number.replace("−", "-"))
        except ValueError:
            raise InputError(
                f'Fix a coefficient as "equation: term = number", such as "p: p = -0.009", '
                f"not {text!r}."
            ) from None
        yield "fix", field, term, value


def _check_fits(library: Library, ranks: Mapping[str, int], dimensions: int) -> None:
    def described(fields: Mapping[str, int], dimensions: int) -> str:
        listed = ", ".join(f"{name} (rank {rank})" for name, rank in fields.items())
        return f"{listed} in {dimensions}D"

    space = library.space
    if space.dimensions != dimensions or not space.ranks.items() <= ranks.items():
        raise InputError(
            f"The library is for {described(space.ranks, space.dimensions)}, but the data hold "
            f"{described(ranks, dimensions)}. Leave the library out to get one for these fields, "
            "or choose other fields with --fields."
        )


def _listed(edits: Edits | None) -> list[str]:
    return [edits] if isinstance(edits, str) else list(edits or ())


def _split(text: str, example: str) -> tuple[str, str]:
    field, colon, rest = str(text).partition(":")
    if not colon:
        raise InputError(f'Name the equation before the term, as in "{example}", not {text!r}.')
    return field.strip(), rest.strip()
