"""Generated libraries against the numerical rank of all index contractions on random fields."""

import itertools
import math
import re
from string import ascii_lowercase

import numpy as np
import pytest
import sympy

from hydrodask.terms.errors import TermError
from hydrodask.terms.expansion import expand
from hydrodask.terms.generation import Rules, library_size
from hydrodask.terms.library import Library
from hydrodask.terms.matching import as_combination
from hydrodask.terms.parser import parse
from hydrodask.terms.program import Program
from hydrodask.terms.space import FieldSpec, Space

POLAR = {"rho": 0, "p": 1}


def traceless(tensor, d):
    symmetric = (tensor + tensor.swapaxes(-1, -2)) / 2
    return symmetric - np.einsum("...ii,jk->...jk", symmetric, np.eye(d)) / d


def random_jets(space, derivatives, points):
    """For each field and order k: an array (points, k derivative indices, own indices)."""
    d, random, jets = space.dimensions, np.random.default_rng(0), {}
    for spec, k in itertools.product(space.fields, range(derivatives + 1)):
        value = np.empty((points,) + (d,) * (k + spec.rank))
        drawn = {}
        for axes in np.ndindex((d,) * k):
            sample = random.normal(size=(points,) + (d,) * spec.rank)
            value[:, *axes] = drawn.setdefault(tuple(sorted(axes)), sample)
        jets[spec.name, k] = traceless(value, d) if spec.rank == 2 else value
    return jets


def pairings(slots, singles):
    """Every partition into pairs and, if allowed, single slots."""
    if not slots:
        yield []
        return
    first, *rest = slots
    for group in [(first, other) for other in rest] + [(first,)] * singles:
        for others in pairings([slot for slot in rest if slot not in group], singles):
            yield [group, *others]


def all_contractions(space, jets, field, *, degree, derivatives, chiral, direction, conserved):
    d, target = space.dimensions, space[field]
    epsilon = np.zeros((d,) * d)
    for index in itertools.permutations(range(d)):
        epsilon[index] = sympy.LeviCivita(*index)
    points = len(jets[field, 0])
    for n, k, odd in itertools.product(
        range(degree + 1), range(derivatives + 1 - conserved), (0, 1)
    ):
        for specs, owners in itertools.product(
            itertools.combinations_with_replacement(space.fields, n),
            itertools.combinations_with_replacement(range(n), k),
        ):
            if not chiral and (odd + target.pseudo + sum(spec.pseudo for spec in specs)) % 2:
                continue
            sizes = [target.rank, conserved, odd * d]
            sizes += [owners.count(i) + spec.rank for i, spec in enumerate(specs)]
            letters = iter(ascii_lowercase)
            free, outer, turned, *own = ["".join(itertools.islice(letters, s)) for s in sizes]
            for groups in pairings(list(free + outer + turned + "".join(own)), bool(direction)):
                total = np.zeros((points,) + (d,) * target.rank)
                # A divergence hands its derivative to each factor in turn.
                for chosen in range(n) if conserved else [None]:
                    operands = [("Z", np.ones(points))] + [(turned, epsilon)] * odd
                    for i, spec in enumerate(specs):
                        extra = outer * (i == chosen)
                        jet = jets[spec.name, owners.count(i) + len(extra)]
                        operands.append(("Z" + extra + own[i], jet))
                    same = {}
                    for group in groups:
                        if len(group) == 1:
                            operands.append((group[0], np.eye(d)["xyz".index(direction)]))
                        elif group[1] in free:
                            operands.append(("".join(group), np.eye(d)))
                        else:
                            same[group[1]] = group[0]
                    inputs = ",".join(each for each, _ in operands).translate(str.maketrans(same))
                    total += np.einsum(f"{inputs}->Z{free}", *(array for _, array in operands))
                yield (traceless(total, d) if target.rank == 2 else total).ravel()


def evaluated(terms, space, jets):
    for term in terms:
        program = Program.compile(expand(term, space).values())
        points = len(next(iter(jets.values())))
        values = [
            jets[jet.field, sum(jet.orders)][
                :, *np.repeat(range(space.dimensions), jet.orders), *jet.component
            ]
            for jet in program.jets
        ]
        yield program.run(np.reshape(values, (-1, points))).T.ravel()


def rank(rows):
    sizes = np.linalg.svd(np.array(rows), compute_uv=False)
    return np.count_nonzero(sizes > 1e-9 * sizes[0])


VORTICITY = Space(2, (FieldSpec("w", 0, pseudo=True), FieldSpec("v", 1)))
SPIN = Space(3, (FieldSpec("s", 1, pseudo=True), FieldSpec("v", 1)))


@pytest.mark.slow
@pytest.mark.parametrize("chiral", [False, True])
@pytest.mark.parametrize(
    ("space", "degree", "derivatives", "direction", "conserved"),
    [
        (Space.from_ranks(2, POLAR), 3, 2, None, ("rho",)),
        (Space.from_ranks(3, POLAR), 3, 2, None, ("rho",)),
        (Space.from_ranks(2, {"p": 1, "Q": 2}), 2, 1, None, ()),
        (Space.from_ranks(3, {"rho": 0, "p": 1, "Q": 2}), 2, 1, None, ()),
        (Space.from_ranks(3, {"rho": 0, "Q": 2}), 2, 2, None, ("rho", "Q")),
        (Space.from_ranks(2, {"rho_A": 0, "p_A": 1, "p_B": 1}), 2, 2, None, ("p_A",)),
        (Space.from_ranks(2, POLAR), 2, 2, "y", ("rho",)),
        (Space.from_ranks(3, POLAR), 2, 1, "z", ("rho",)),
        (Space.from_ranks(3, {"Q": 2}), 2, 2, None, ()),
        (VORTICITY, 2, 2, None, ("w",)),
        (SPIN, 2, 1, None, ()),
    ],
)
def test_libraries_are_complete_and_independent(
    space, degree, derivatives, direction, conserved, chiral
):
    options = {
        "degree": degree,
        "derivatives": derivatives,
        "chiral": chiral,
        "direction": direction,
    }
    library = Library.generate(space, conserved=conserved, **options)
    for field, terms in library.equations.items():
        components = len(space[field].components(space.dimensions))
        jets = random_jets(space, derivatives, points=2 * len(terms) // components + 5)
        everything = list(
            all_contractions(space, jets, field, conserved=field in conserved, **options)
        )
        ours = list(evaluated(terms, space, jets))
        assert len(terms) == rank(ours) == rank(everything) == rank(ours + everything)
        assert len(terms) == library_size(Rules(space, conserved=conserved, **options), field)
        assert [parse(str(term), space) for term in terms] == list(terms)


@pytest.mark.parametrize(
    ("dimensions", "ranks", "components"),
    [(1, {"u": 0}, 1), (2, {"p": 1}, 2), (2, {"u": 0, "Q": 2}, 3), (3, {"u": 0}, 1)],
)
def test_without_symmetry_every_monomial_is_a_term(dimensions, ranks, components):
    library = Library.generate(ranks, dimensions=dimensions, degree=2, symmetry="none")
    orders = [k for k in range(3) for _ in range(components * math.comb(k + dimensions - 1, k))]
    pairs = sum(a + b <= 2 for a, b in itertools.combinations_with_replacement(orders, 2))
    for field, terms in library.equations.items():
        own = len(library.space[field].components(dimensions))
        assert len(terms) == own * (1 + len(orders) + pairs)
        jets = random_jets(library.space, 2, points=len(terms) + 5)
        assert rank(list(evaluated(terms, library.space, jets))) == len(terms)


@pytest.mark.parametrize(("name", "chiral"), [("chiral", True), ("rollers", False), ("fish", True)])
def test_generated_libraries_span_the_published_ones(name, chiral):
    preset = Library.preset(name)
    generated = Library.generate(preset.space, degree=3, derivatives=4, order=5, chiral=chiral)
    for field, terms in preset.equations.items():
        for term in terms:
            assert as_combination(term, generated.equations[field], preset.space), term
    if name == "chiral":
        assert set(preset.equations["p"]) <= set(generated.equations["p"])


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("grad(dot(p,p))", {"advect(p,p)": 2, "div(perp(p))*perp(p)": 2}),
        ("div(p)*perp(p)", {"dot(grad(p),perp(p))": 1, "advect(p,perp(p))": 1}),
        ("advect(p,perp(p))", {"advect(perp(p),p)": -1, "div(p)*perp(p)": 1, "div(perp(p))*p": 1}),
        ("grad(dot(p,p))", {"advect(perp(p),perp(p))": 2, "div(p)*p": 2}),
        ("div(perp(p))*p", {"dot(grad(perp(p)),p)": 1, "advect(perp(p),p)": 1}),
    ],
)
def test_the_published_identities_come_out_as_dependencies(left, right):
    space = Space.from_ranks(2, POLAR)
    found = as_combination(parse(left, space), [parse(text, space) for text in right], space)
    assert {str(term): weight for term, weight in found.items()} == pytest.approx(right)
    with pytest.raises(TermError, match="dependent whatever the data"):
        Library({"p": [*right, left]}, fields=POLAR)


@pytest.mark.slow
def test_a_library_too_large_is_refused_with_its_size_and_remedies_that_work():
    options = {"dimensions": 3, "degree": 4, "derivatives": 3}
    with pytest.raises(TermError, match="above the limit of 40") as refusal:
        Library.generate(POLAR, max_terms=40, **options)
    message = str(refusal.value)
    whole = Library.generate(POLAR, max_terms=1000, **options)
    assert f"{len(whole.equations['p'])} terms for p" in message
    remedies = re.findall(r"(\w+)=(\d+) leaves (\d+)", message)
    assert len(remedies) == 3
    for option, value, size in remedies:
        smaller = Library.generate(POLAR, max_terms=40, **options | {option: int(value)})
        assert max(map(len, smaller.equations.values())) == int(size)


def test_a_vast_library_is_refused_without_being_built():
    with pytest.raises(TermError, match=r"\d,\d{3},\d{3},\d{3} terms"):
        Library.generate({f"Q{i}": 2 for i in range(9)}, dimensions=3, degree=6, derivatives=6)
