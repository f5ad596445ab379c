"""A particle's law in plain words."""

import math
from collections.abc import Sequence

import numpy as np

from hydrodask.estimates.estimate import Curve
from hydrodask.model.digits import format_number
from hydrodask.regression.forms.tracks.closure import Balance
from hydrodask.regression.forms.tracks.effects import Channel, Effect
from hydrodask.regression.forms.tracks.law import Choice, Trial
from hydrodask.regression.forms.tracks.memory import LAGS
from hydrodask.regression.forms.tracks.scales import NEGLIGIBLE
from hydrodask.regression.forms.tracks.selection import SIGNIFICANT, significance
from hydrodask.regression.forms.tracks.tally import error
from hydrodask.regression.forms.tracks.tracks import Record

_NAMES = {
    "step": {
        "heading": "the speed",
        "sideways": "the speed to the left",
        "along": "the drift along {axis}",
        "position": "the drift away from {centre}, per length",
        "gradient": "the drift up the slope of {rho}",
        "polarity": "the drift along the neighbours' {p}",
        "nematic": "the drift with the neighbours' {Q}",
    },
    "turn": {
        "decay": "the rate of forgetting the {state}",
        "sideways": "the rate of rotation",
        "along": "the {turning} towards {axis}",
        "position": "the {turning} away from {centre}, per length",
        "gradient": "the {turning} up the slope of {rho}",
        "polarity": "the alignment with {p}",
        "nematic": "the alignment with {Q}",
    },
    "spread": {"one": "the diffusivity", "along": "the further diffusivity along {axis}"},
    "growth": {"one": "the rate of births less deaths"},
}


def name_of(channel: Channel, effect: Effect, record: Record) -> str:
    source, inertial = record.species[effect.source], record.state == "velocity"
    name = _NAMES["turn" if channel.kind == "axis" else channel.kind][effect.base].format(
        axis="xyz"[effect.axis],
        centre="(" + ", ".join(f"{value:.6g}" for value in effect.centre) + ")",
        rho="rho" + source,
        p=("j" if inertial else "p") + source,
        Q="Q" + source,
        state="axis" if channel.kind == "axis" else "velocity" if inertial else "heading",
        turning="acceleration" if inertial else "turning",
    )
    name += record.species[channel.species].replace("_", " of species ")
    factors = [f"rho{source}" + (f"^{effect.power}" if effect.power > 1 else "")] * bool(
        effect.power
    )
    factors += [effect.profile] if effect.profile else []
    return f"the part of {name} that goes as {'*'.join(factors)}" if factors else name


def describe(choice: Choice, balances: Sequence[Balance]) -> list[str]:
    record = choice.record
    parts = [
        f"{name_of(Channel(kind, balance.species), effect, record)} is {_number(draws)}"
        for balance in balances
        for kind, rates in balance.law.items()
        for effect, draws in rates.items()
        if kind != "axis" or record.state == "director" or effect.base == "decay"
    ]
    parts += [
        f"the variance of a component of velocity is {_number(balance.temperature)}"
        for balance in balances
        if balance.temperature is not None
    ]
    notes = [f"For a single particle, {'; '.join(parts)}."]
    widths = sorted({e.width for rates in choice.rates.values() for e in rates if e.degree})
    if widths:
        notes.append(
            f"Neighbours act over a Gaussian of width {' or '.join(f'{w:.2g}' for w in widths)}, "
            "or less where that is their spacing. The field equations take them at their mean."
        )
    else:
        notes.append("The law has no effect of neighbours.")
    if any(
        term.text == "lap(lap(#))" and term not in balance.slight
        for balance in balances
        for term in balance.terms
    ):
        notes.append("The term in Δ²p is not measured. It only damps waves below that range.")
    if record.stride > 1:
        notes.append(
            f"Steps span {record.stride} frames, since those of single frames gave no closed law."
        )
    if not all(record.domains[0].periodic) or record.domains[0].arena is not None:
        notes.append(
            f"Steps were used only if they began {record.margin:.2g} or more from every side and "
            "wall. The law is that of the bulk."
        )
    if choice.seen.turnover and not any(balance.law.get("growth") for balance in balances):
        notes.append(
            f"In each frame {choice.seen.turnover * choice.seen.interval / 2:.1%} of the tracks "
            "start or end away from the sides. They count as lost and found, not as born and dead."
        )
    steps = [e for channel, rates in choice.rates.items() if channel.kind == "step" for e in rates]
    placed = any(effect.base == "position" or effect.profile for effect in steps)
    if any(effect.is_uniform for effect in steps) and not placed:
        notes.append(
            "All particles share a steady drift, which is no part of the diffusivity. Tracks "
            "cannot tell a moving stage from a flow or a force: if it is the stage, drop its terms."
        )
    return notes


def measurement(choice: Choice, trial: Trial) -> tuple[list[str], list[str]]:
    """Notes on the errors of measurement, and warnings of a stage that shakes."""
    notes, warnings = [], []
    if choice.record.state == "velocity":
        return [], []
    square, product, shared = np.transpose(trial.sums["steps", 0].means(), (1, 2, 0))[
        [0, 0, 2], [0, 1, 0]
    ]
    if product[0] < -NEGLIGIBLE * square[0] and significance(product) > SIGNIFICANT:
        notes.append(
            f"Positions have an error of {math.sqrt(-product[0]):.2g}, by the covariance of "
            "successive steps. It is no part of the diffusivity."
        )
    if choice.record.gain != 1:
        notes.append(
            f"Headings have an error of {math.sqrt(2 * math.log(choice.record.gain)):.2g} radians, "
            "by their correlation over three frames. The law is that of the true headings."
        )
    if shared[0] > NEGLIGIBLE * square[0]:
        warnings.append(
            f"All particles also move together, by {math.sqrt(shared[0]):.2g} a frame along each "
            "axis, as on a stage that shakes or drifts unevenly. That is kept out of the "
            "coefficients, but not out of the fields. Remove the drift from the tracks."
        )
    return notes, warnings


def lag_curves(choice: Choice, trial: Trial, balances: Sequence[Balance]) -> list[Curve]:
    """The mean squared displacement that the drift leaves, and the decay of free headings."""
    record, curves = choice.record, []
    interval = choice.seen.interval * record.stride
    for balance in balances:
        whose = record.species[balance.species].replace("_", ", species ")
        if set(balance.law.get("spread", ())) == {Effect("one")} and record.state != "velocity":
            memory = trial.sums["steps", balance.species]
            means, lag = memory.means(), (LAGS + 1) * interval
            line = 2 * balance.typical("spread", "one")[0] * lag - 2 * means[0, 0, 1]
            labels = (f"Mean squared displacement{whose}", "lag", "square per axis, less the drift")
            curves.append(_curve(labels, lag, means[:, 1], line, memory.reached))
        turns = balance.law.get(record.turning, {})
        if turns and all(e in (Effect("decay"), Effect("sideways")) for e in turns):
            memory = trial.sums["state", balance.species]
            means, lag = memory.means()[:, 2], LAGS * interval
            decay, rotation = (
                balance.typical(record.turning, base)[0] for base in ("decay", "sideways")
            )
            law = np.exp(-decay * lag) * np.cos(rotation * lag * (1 + (record.state == "director")))
            # Errors of measurement add to the shortest lags alone.
            shown = memory.reached & (record.lag <= LAGS)
            if shown.any():
                law *= means[0, shown] @ law[shown] / (law[shown] @ law[shown])
                labels = (f"Memory of the {record.state}{whose}", "lag", "correlation")
                curves.append(_curve(labels, lag, means, law, shown))
    return curves


def _curve(
    labels: tuple[str, str, str],
    x: np.ndarray,
    draws: np.ndarray,
    law: np.ndarray,
    shown: np.ndarray,
) -> Curve:
    columns = (x, draws[0], error(draws), law)
    return Curve(*labels, *(tuple(column[shown].tolist()) for column in columns))


def _number(draws: np.ndarray) -> str:
    return ("-" if draws[0] < 0 else "") + format_number(abs(draws[0]), float(error(draws)))
