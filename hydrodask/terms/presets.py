"""The libraries of Supekar et al., in the order of their tables, and defaults for other data."""

from collections.abc import Sequence
from dataclasses import replace

from hydrodask.terms.errors import TermError, choices
from hydrodask.terms.expression import Term
from hydrodask.terms.generation import Rules, generate_terms, grades, grammar_for
from hydrodask.terms.grammar import Grammar
from hydrodask.terms.parser import parse
from hydrodask.terms.space import Space, is_density

_DENSITY = (
    "div({0}) lap(rho) div(rho*{0}) lap(rho^2) lap(dot({0},{0})) div(rho^2*{0}) lap(rho^3) "
    "div(dot({0},{0})*{0}) div(rho*grad(dot({0},{0}))) div(dot({0},{0})*grad(rho))"
)
_CHIRAL_DENSITY = " div(perp(p)) div(rho*perp(p)) div(rho^2*perp(p)) div(dot(p,p)*perp(p))"
_POLARISATION = (
    "p rho*p perp(p) rho*perp(p) dot(p,p)*p dot(p,p)*perp(p) grad(rho) advect(p,p) "
    "advect(p,perp(p)) advect(perp(p),p) grad(div(p)) grad(div(perp(p))) lap(p) lap(perp(p)) "
    "grad(dot(p,p)) div(p)*p div(p)*perp(p) lap(lap(p)) lap(lap(perp(p)))"
)
_VELOCITY = (
    "v rho*v {}dot(v,v)*v grad(rho) advect(v,v) grad(div(v)) lap(v) grad(dot(v,v)) div(v)*v "
    "lap(lap(v))"
)
_PRESETS = {
    "chiral": {"rho": _DENSITY.format("p") + _CHIRAL_DENSITY, "p": _POLARISATION},
    "rollers": {"rho": _DENSITY.format("v"), "v": _VELOCITY.format("")},
    "fish": {"rho": _DENSITY.format("v"), "v": _VELOCITY.format("perp(v) ")},
}
# ∂x^k of u, u² and u³ up to k = 4: the weak form can take every derivative off the data.
_LINE = (
    "1 {0} {0}^2 {0}^3 dx({0}) {0}*dx({0}) {0}^2*dx({0}) dx(dx({0})) dx(dx({0}^2)) dx(dx({0}^3)) "
    "dx(dx(dx({0}))) dx(dx(dx({0}^2))) dx(dx(dx({0}^3))) dx(dx(dx(dx({0})))) "
    "dx(dx(dx(dx({0}^2)))) dx(dx(dx(dx({0}^3))))"
)
# With more fields than this, a default library keeps fewer of the nonlinear cross-couplings.
_FEW_FIELDS = 3


def preset_terms(name: str) -> tuple[Space, dict[str, list[Term]]]:
    if name not in _PRESETS:
        raise TermError(f"There is no preset library {name!r}. {choices(name, _PRESETS)}")
    texts = _PRESETS[name]
    space = Space.from_ranks(2, {field: int(field != "rho") for field in texts})
    return space, {field: [parse(text, space) for text in texts[field].split()] for field in texts}


def default_terms(rules: Rules, evolve: Sequence[str], max_terms: int) -> dict[str, list[Term]]:
    """Tens of terms an equation, under the symmetry and conservation laws of `rules`."""
    space = rules.space
    equations = _published(rules)
    if equations is None:
        # Transport is a divergence whether or not a density also has sources.
        transported = (*rules.conserved, *filter(is_density, space.ranks))
        equations = _generated(replace(rules, conserved=transported), evolve)
    for field in evolve:
        if is_density(field) and field not in rules.conserved and not space[field].rank:
            scalars = [spec.name for spec in space.fields if not (spec.rank or spec.pseudo)]
            sources = [
                parse(text, space) for text in (*scalars, *(f"{field}*{s}" for s in scalars))
            ]
            equations[field] += [term for term in sources if term not in equations[field]]
        if len(equations[field]) > max_terms:
            raise TermError(
                f"The library would hold {len(equations[field])} terms for {field}, above the "
                f"limit of {max_terms} (max_terms). To shrink it, give order=2 or fewer fields."
            )
    return {field: equations[field] for field in evolve}


def _published(rules: Rules) -> dict[str, list[Term]] | None:
    space = rules.space
    first = space.fields[0]
    if space.dimensions == 1 and space.ranks == {first.name: 0} and not rules.isotropic:
        terms = [parse(text, space) for text in _LINE.format(first.name).split()]
        return {first.name: terms[4:] if rules.conserved else terms}
    if rules.direction or not rules.isotropic or set(rules.conserved) - {"rho"}:
        return None
    for name in ("chiral", "fish" if rules.chiral else "rollers"):
        home, equations = preset_terms(name)
        if space.dimensions == 2 and set(space.fields) == set(home.fields):
            return {
                field: [term for term in terms if rules.chiral or not term.chiral]
                for field, terms in equations.items()
            }
    return None


def _generated(rules: Rules, evolve: Sequence[str]) -> dict[str, list[Term]]:
    space, directed, plain = rules.space, grammar_for(rules), Grammar(rules.space)
    tensors = any(spec.rank for spec in space.fields)
    crowded = tensors and (len(space.fields) > _FEW_FIELDS or not rules.isotropic)
    equations: dict[str, list[Term]] = {}
    for field in evolve:
        terms = equations[field] = []
        for grade in grades(rules, field):
            degree, inside = len(grade.fields), grade.derivatives - (field in rules.conserved)
            # Most of a complete library is of this kind, so it is here that a default saves.
            costly = tensors and degree > 1 and degree + inside > 2
            own = field in grade.fields if degree == 2 else set(grade.fields) == {field}
            if own or not (costly and crowded):
                terms += generate_terms(rules, plain if costly else directed, field, [grade])
        terms += [parse(text, space) for text in _short_wave_terms(rules, field)]
    return equations


def _short_wave_terms(rules: Rules, field: str) -> list[str]:
    """The dispersion and damping that keep a pattern-forming model well posed."""
    dimensions, rank = rules.space.dimensions, rules.space[field].rank
    if dimensions == 1 and not rules.isotropic:
        return [f"dx(dx(dx({field})))", f"dx(dx(dx(dx({field}))))"]
    turned = [f"lap(lap(perp({field})))"] if rules.chiral and dimensions == 2 and rank else []
    return [f"lap(lap({field}))", *turned]
