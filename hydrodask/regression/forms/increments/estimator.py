"""The search for each field's law: a first rate, else a balance, a rarer term or a second rate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from hydrodask.estimates.estimate import Estimate, Question, Unsuited
from hydrodask.estimates.frames import Frames
from hydrodask.estimates.origin import origin_of
from hydrodask.estimates.split import Split
from hydrodask.parallel import map_tasks
from hydrodask.regression.forms.increments import assembly
from hydrodask.regression.forms.increments.checks import held_out_checks, percent
from hydrodask.regression.forms.increments.fields import field_sets, prepare
from hydrodask.regression.forms.increments.finding import Finding, Offer, find
from hydrodask.regression.forms.increments.noise import learn_noise
from hydrodask.regression.forms.increments.offers import Offers
from hydrodask.regression.forms.increments.plan import Part, Plan
from hydrodask.regression.forms.increments.sums import sum_steps

# A law that leaves this many times what a term must explain may lack a rarer term.
_ROOM_FOR_A_TERM = 2.0


def estimate(question: Question) -> list[Estimate]:
    """Regress steps of the fields on a dictionary of terms, with earlier frames as instruments."""
    estimates, refusal = [], None
    for runs, closure in field_sets(question):
        try:
            estimates.append(_estimate(question, runs, closure))
        except Unsuited as error:
            refusal = refusal or error
            continue
        if all(check.passed for check in estimates[-1].checks):
            return estimates[-1:]
    if not estimates and refusal:
        raise refusal
    return estimates


@dataclass
class _Search:
    offers: Offers
    split: Split
    closure: tuple[str, ...]
    findings: dict[str, Finding] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    plan: Plan | None = None

    def run(self, evolved: Sequence[str]) -> None:
        offers = self.offers
        self.findings = {
            each.law.field: each for each in self.find(map(offers.first_rate, evolved))
        }
        if offers.library is not None:
            return
        if len(offers.setup.survey.fields) > 1 and not offers.settings.get("evolve"):
            self._balance()
        # Several fields of particles are too noisy for rare terms, and too costly to try them on.
        if offers.setup.runs[0].sigma is None or len(evolved) == 1:
            self._widen()

    def find(self, offered: Sequence[Offer] | map) -> list[Finding]:
        listed, setup = list(offered), self.offers.setup
        if not listed:
            return []
        sums = sum_steps(setup, [offer.law for offer in listed], self.split)
        self.plan = self.plan or sums.plan
        if not (self.plan.has(Part.FIT) and self.plan.has(Part.TEST)):
            raise Unsuited(
                "Too few evenly spaced frames follow each other to fit some steps and hold out "
                "others. Record more frames or more runs, or use --form simulation."
            )
        items = [
            (offer, setup.survey.fields[offer.law.field], grams, sums.plan.parts)
            for offer, grams in zip(listed, sums.grams, strict=True)
        ]
        return map_tasks("choose terms", _find, items)

    @property
    def failing(self) -> list[str]:
        return [n for n, each in self.findings.items() if not each.holds and n not in self.closure]

    @property
    def lacking(self) -> list[str]:
        """The fields whose law leaves room for a better one."""
        return [
            name
            for name, each in self.findings.items()
            if (not each.holds or each.fitted_left > _ROOM_FOR_A_TERM * each.least_share)
            and each.law.order
            and name not in self.closure
        ]

    def _balance(self) -> None:
        """Take out the fields that have no rate of their own, since they follow the others."""
        densities = self.offers.setup.runs[0].densities
        offered = [self.offers.balance(name) for name in self.lacking if name not in densities]
        for found in self.find([offer for offer in offered if offer.law.terms]):
            name = found.law.field
            used = {n for i in found.subset for n in found.law.terms[i].fields}
            evolved = {n for n, each in self.findings.items() if each.law.order and n != name}
            if not (_is_better(found, self.findings[name]) and used & evolved):
                continue
            del self.findings[name]
            if name in used or found.law.solenoidal or not self.offers.setup.space[name].rank:
                equation = assembly.final_equation(found)[0]
                self.notes.append(
                    f"{name} has no rate of its own: its changes follow {equation}"
                    f"{', up to a pressure' * found.law.solenoidal}. The model takes {name} from "
                    "the recording."
                )
                continue
            others = [self.offers.first_rate(n, without=frozenset([name])) for n in evolved]
            self.findings |= {each.law.field: each for each in self.find(others) if each.holds}
            self.findings[name] = found

    def _widen(self) -> None:
        seconds = [self.offers.second_rate(name) for name in self.failing]
        wider = [self.offers.first_rate(name, wide=True) for name in self.lacking]
        for found in self.find(wider):
            if _is_better(found, self.findings[found.law.field]):
                self.findings[found.law.field] = found
        for found in self.find([each for each in seconds if each.law.field in self.failing]):
            if found.holds:
                self.findings[found.law.field] = found


def _find(item: tuple) -> Finding:
    return find(*item)


def _is_better(other: Finding, plain: Finding) -> bool:
    """Another kind of law must mend the plain one, not merely improve on it."""
    return other.holds and (not plain.holds or other.fitted_left < plain.fitted_left / 4)


def _estimate(question: Question, runs: tuple[Frames, ...], closure: tuple[str, ...]) -> Estimate:
    split = Split.choose(runs, question.settings.get("window"))
    offers = prepare(runs, split, question.settings)
    search = _Search(offers, split, closure)
    search.run(_evolved(offers, search.notes))
    findings, setup = list(search.findings.values()), offers.setup
    judged = [each for each in findings if each.law.field not in closure]
    assert search.plan is not None
    if not any(each.coefficients.any() for each in judged):
        if lacking := [each.law.field for each in judged if each.left(each.fit) > 0.5]:
            raise Unsuited(
                f"Earlier frames predict the change of {lacking[0]}, but no term does, so a field "
                "seems to be missing. Record what drives it too."
            )
        raise Unsuited(
            "No term predicts the steps of the fields better than chance. Record longer or more "
            "particles, or start the recording further from a steady state."
        )
    noise = learn_noise(setup, findings, split)
    info = origin_of(runs[0], question.frames[0])
    fitted = [assembly.equation_of(each, each.coefficients) for each in findings]
    model = assembly.model_of(setup, findings, fitted, noise, info)
    final = [assembly.final_equation(each) for each in findings]
    exact = all(each.survey.smooth for each in judged) and runs[0].sigma is None and not noise
    return Estimate(
        model,
        "increments",
        runs,
        split,
        checks=tuple(held_out_checks(judged)),
        rivals=assembly.rivals_of(setup, [x for x in judged if x.law.order], model),
        refitted=assembly.model_of(setup, findings, [each[0] for each in final], noise, info),
        covariance=block_diag(*(each[1] for each in final if each[0].order)),
        shortest_wavelength=None if exact else 2 * np.pi / min(each.band for each in judged),
        closure=closure,
        notes=(*search.notes, *_notes(offers, search.findings, search.plan)),
    )


def _evolved(offers: Offers, notes: list[str]) -> list[str]:
    looked = offers.setup.survey.fields
    wanted = offers.library.equations if offers.library else offers.settings.get("evolve") or looked
    for name in wanted:
        if looked[name].still:
            notes.append(f"{name} does not change in time, and is an input.")
        elif not looked[name].band:
            notes.append(f"{name} forgets itself between frames, and gets no equation.")
    evolved = [name for name in wanted if looked[name].band]
    if evolved:
        return evolved
    if all(looked[name].still for name in wanted):
        raise Unsuited("The fields do not change in time. Record while something happens.")
    raise Unsuited(
        "Successive frames are unrelated at every wavelength: they are out of order, nearly all "
        "noise, or too far apart to follow the motion. Record faster, or check the times."
    )


def _notes(offers: Offers, findings: Mapping[str, Finding], plan: Plan) -> list[str]:
    notes, pool = [], offers.setup.survey.pool
    if pool > 1:
        notes.append(f"Averaged {pool} frames into one, because single steps are mostly noise.")
    if plan.share < 1:
        notes.append(f"Used {percent(plan.share)} of the steps, spread over the record.")
    for name, finding in findings.items():
        if finding.law.solenoidal and finding.law.order:
            share = np.sqrt(max(finding.survey.divergence, 0.0))
            notes.append(
                f"The divergence of {name} is {percent(share)} of its gradient, so it is taken as "
                "incompressible."
            )
        if finding.band < finding.survey.band:
            notes.append(
                f"The law of {name} is for wavelengths above {2 * np.pi / finding.band:.3g}, "
                "because shorter ones are noisier or fit it worse."
            )
    return notes
