"""What held-out tracks say of a particle's law."""

import math
from dataclasses import replace

import numpy as np

from hydrodask.estimates.estimate import Check, Grade
from hydrodask.regression.forms.tracks.effects import Channel, Effect
from hydrodask.regression.forms.tracks.law import Choice, Fit, Trial
from hydrodask.regression.forms.tracks.memory import LAGS, Memory
from hydrodask.regression.forms.tracks.scales import NEGLIGIBLE
from hydrodask.regression.forms.tracks.tally import error
from hydrodask.regression.forms.tracks.wording import name_of

# A richer law may explain this share of what varies in the steps, and no more.
MOST_LEFT = 0.05
# An interaction that is left out may change a rate by this share, as a closure may.
MOST_UNSETTLED = 0.3
# Memory may change a rate by this share. Beyond the whole of it, the law is no approximation.
MOST_MEMORY, _HOPELESS = 0.1, 1.0
# Memory is looked for at seven lags, so each needs more than the usual three errors.
_CLEAR = 3.5
# Tracking alone does not change the number of particles by this factor.
_STEADY_COUNT = 1.5


def effects_earn_their_place(choice: Choice, fit: Fit) -> Check:
    """Leaving an effect out helps on held-out steps if they give under half its coefficient."""
    shares = {}
    for channel, rates in choice.rates.items():
        uniform = [effect for effect in rates if effect.is_uniform]
        for group in (uniform, *([effect] for effect in rates if effect not in uniform)):
            fitted = {effect: fit.fitted[channel][effect][0] for effect in group}
            if fitted:
                size = sum(value**2 for value in fitted.values())
                held_out = np.array([fit.held_out[channel][effect] for effect in fitted])
                share = np.array(list(fitted.values())) @ held_out / size
                name = name_of(channel, max(group, key=lambda e: abs(fitted[e])), choice.record)
                shares[name] = float(share[0]) if abs(share[0]) > error(share) else 0.0
    weakest = min(shares, key=shares.__getitem__)
    passed = shares[weakest] > 0.5
    sentence = (
        f"Held-out tracks confirm every part of the particles' law. The weakest, {weakest}, has "
        f"{shares[weakest]:.0%} of its fitted size there."
        if passed
        else f"Held-out tracks do not confirm {weakest}: they are foreseen no worse without it."
    )
    return Check("terms", passed, sentence, "none", shares[weakest], 0.5)


def nothing_much_is_left(choice: Choice, trial: Trial) -> Check:
    found, tried = {}, 0
    for channel, rates in choice.rates.items():
        moments = trial.sums[channel]
        selector = replace(choice.selector(channel, moments), share=MOST_LEFT)
        # A drift that all particles share may be the stage's, and need not be steady.
        drifts = [e for e in moments.effects if e.is_uniform]
        chosen = list(dict.fromkeys([*rates, *(drifts if channel.kind == "step" else ())]))
        tried += len(moments.effects) - len(rates)
        if effect := selector.addition(chosen):
            share = selector.share_of(effect, [*chosen, effect])
            found[name_of(channel, effect, choice.record)] = share
    if not found:
        sentence = f"None of {tried} further effects on a particle improves on held-out tracks."
        return Check("challenger", True, sentence, value=0.0, limit=MOST_LEFT)
    best = max(found, key=found.__getitem__)
    sentence = (
        f"Held-out tracks also show {best}, which the law lacks. It is {found[best]:.0%} of what "
        "varies in that rate."
    )
    return Check("challenger", False, sentence, value=found[best], limit=MOST_LEFT)


def neighbours_are_settled(chosen: Choice, fit: Fit, kept: Choice) -> list[Check]:
    """A channel may lose its only interaction to a wide error. That does not show it absent.

    `fit` is that of the `chosen` effects. Only what fails is reported.
    """
    for channel, rates in chosen.rates.items():
        if any(effect.degree for effect in kept.rates[channel]):
            continue
        for effect in (each for each in rates if each.degree):
            draws = fit.whole[channel][effect]
            most = abs(draws[0]) + 2 * error(draws)
            if chosen.scales(channel.species).matters(
                channel.kind, effect, most * NEGLIGIBLE / MOST_UNSETTLED
            ):
                sentence = (
                    f"The tracks show {name_of(channel, effect, chosen.record)}, but are too few "
                    "to measure it on long waves, so the law lacks it."
                )
                return [Check("power", False, sentence)]
    return []


def law_is_unique(choice: Choice) -> list[Check]:
    """Only what fails is reported."""
    return [
        Check(
            "rival",
            False,
            f"The tracks are explained as well by {name_of(channel, effects[0], choice.record)}: "
            "they cannot tell a particle's place from its neighbours. Record a start far from "
            "the steady state, or another density.",
        )
        for channel, effects in choice.ties.items()
    ]


def count_is_explained(choice: Choice) -> list[Check]:
    """Where tracks flicker, births cannot be counted. Then the number of particles must hold."""
    if not choice.seen.flicker:
        return []
    changes = []
    for run, store in enumerate(choice.record.stores):
        stretches = [each for each in (*choice.split.fit, *choice.split.test) if each.run == run]
        start, stop = min(each.start for each in stretches), max(each.stop for each in stretches)
        first, _, last = np.array_split(store.count[start:stop], 3)
        changes.append(float(last.mean() / first.mean()) if len(last) else 1.0)
    change = max(changes, key=lambda factor: abs(math.log(factor)))
    if abs(math.log(change)) < math.log(_STEADY_COUNT):
        return []
    sentence = (
        f"The number of particles changes by a factor of {change:.2g}, but tracks blink too much "
        "for births and deaths to be counted. Track with a memory, or use --form increments."
    )
    return [Check("count", False, sentence, value=change, limit=_STEADY_COUNT)]


def steps_have_no_memory(choice: Choice, trial: Trial) -> Check:
    """The worst of the species, for the steps and for the state that the law carries."""
    record, checks = choice.record, []
    interval = choice.seen.interval * record.stride
    for species in range(len(record.species)):
        scales = choice.scales(species)
        if record.state != "velocity":
            memory = trial.sums["steps", species]
            checks.append(_memory(memory, memory.diffusivity(interval), scales.transport, _STEPS))
        if Channel(record.turning, species) in choice.rates:
            memory = trial.sums["state", species]
            rate = max(scales.rate, scales.speed * scales.wavenumber)
            words = _VELOCITIES if record.state == "velocity" else _HEADINGS
            checks.append(_memory(memory, memory.rate(), rate, words))
    return max(checks, key=lambda check: (not check.passed, abs(check.value or 0)))


def particles_are_alike(choice: Choice, trial: Trial) -> list[Check]:
    """A mixture relaxes more slowly than its mean diffusivity says, by the relative variance.

    Only what fails is reported. A diffusivity that varies by its law would look the same.
    """
    record, checks = choice.record, []
    for species in range(len(record.species)) if record.state != "velocity" else ():
        if list(choice.rates[Channel("spread", species)]) != [Effect("one")]:
            continue
        variance = trial.sums["steps", species].disparity(choice.seen.interval * record.stride)
        share = float(variance[0]) / choice.scales(species).transport ** 2
        if share > MOST_MEMORY and variance[0] > _CLEAR * error(variance):
            sentence = (
                f"The particles differ: their diffusivities scatter by {math.sqrt(share):.0%}, and "
                "the law has their mean. Leave out those that are stuck, or label the kinds as "
                "species."
            )
            checks.append(Check("alike", False, sentence, value=share, limit=MOST_MEMORY))
    return checks[:1]


_STEPS = (
    "steps",
    "the diffusivity",
    "The particles keep a velocity that no field of the law carries. Record their orientations, "
    "or record for much longer than they keep it.",
)
_HEADINGS = (
    "turns",
    "the rate at which headings change",
    "The particles differ from each other, or turn with inertia. Label the kinds as species.",
)
_VELOCITIES = (
    "changes of velocity",
    "the rate at which velocities change",
    "The velocity depends on more than its present value. Record for much longer than it lasts.",
)


def _memory(memory: Memory, draws: np.ndarray, scale: float, words: tuple[str, str, str]) -> Check:
    subject, rate, cause = words
    if memory.longest < 2:
        sentence = (
            f"Held-out tracks are too short to tell whether {subject} have a memory. Record 30 "
            "frames or more, with tracks that last at least 6."
        )
        return Check("memory", False, sentence)
    shares, errors = draws[0] / max(scale, math.ulp(1) * abs(draws[0]).max()), error(draws)
    clear = np.abs(draws[0]) > _CLEAR * errors
    place = int(np.argmax(np.abs(shares) * clear)) if clear.any() else list(LAGS).index(2)
    share, passed = float(shares[place]), not (clear[place] and abs(shares[place]) > MOST_MEMORY)
    if passed:
        sentence = (
            f"What the law leaves of the {subject} has no memory that matters, over up to "
            f"{memory.longest} frames."
        )
        return Check("memory", True, sentence, value=share, limit=MOST_MEMORY)
    grade: Grade = "none" if abs(share) > _HOPELESS else "approximate"
    if share < 0 and words is _STEPS:
        cause = "The particles are caged or tethered. Record for much longer than a cage lasts."
    sentence = (
        f"What the law leaves of the {subject} is remembered: within {LAGS[place]} frames it "
        f"changes {rate} by {share:+.0%}. {cause}"
    )
    return Check("memory", False, sentence, grade, share, MOST_MEMORY)
