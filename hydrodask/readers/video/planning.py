"""Chooses the tracking settings that the user left open, from a fixed sample of frames."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.errors import InputError
from hydrodask.readers.recording import Recording
from hydrodask.readers.video import appearance
from hydrodask.readers.video.flow import FlowSettings, plan_flow
from hydrodask.readers.video.footage import Footage
from hydrodask.readers.video.linking import fast_steps, measure_motion
from hydrodask.readers.video.locating import NO_DRIFT, Detections, Locator, choose_threshold

METHODS = ("link", "flow")
_SHADES = {True: "dark", False: "bright", None: "bright and dark"}
_SAMPLED_PAIRS = 3
_BACKGROUND_FRAMES = 11
_DIAMETER_PER_WIDTH = 3.6
_RANGE_PER_STEP = 5.0
_RANGE_PER_FAST_STEP = 1.5
# Round particles that touch leave a dip between them, so few share a ridge with another.
_MOST_REPEATED = 0.3


@dataclass(frozen=True)
class TrackOptions:
    """The keywords of `track` that steer detection. Lengths are in pixels; None is automatic."""

    method: str
    diameter: float | None
    dark: bool | None
    threshold: float | None
    search_range: float | None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"--method is link or flow, not {self.method!r}.")
        for name, least in (("diameter", 3), ("threshold", 0), ("search_range", 0.1)):
            value = getattr(self, name)
            sound = isinstance(value, int | float | np.number) and least <= value < math.inf
            if value is not None and not sound:
                option = name.replace("_", "-")
                raise InputError(f"Give --{option} as a number of at least {least}, not {value!r}.")
        if self.method == "flow" and {self.dark, self.threshold, self.search_range} != {None}:
            raise InputError(
                "--method flow locates and links no particles, so it takes no --dark, --bright, "
                "--threshold or --search-range. Leave them out, or use --method link."
            )


def plan_linking(
    footage: Footage, options: TrackOptions, recording: Recording
) -> tuple[Locator, float]:
    """The locator and the search range. Each choice goes into the notes with its reason."""
    pairs = [tuple(footage.frames(i, i + 2)) for i in _spread(len(footage) - 1, _SAMPLED_PAIRS)]
    images = [pair[0] for pair in pairs]
    limits = _limits(footage, images)
    diameter, dark = _size_and_shade(footage, images, options, recording)
    locator = _choose_locator(
        images, Locator(diameter, dark, limits, appearance.is_sparse(images)), options, recording
    )
    diameter, threshold = locator.diameter, locator.threshold
    found = [[Detections(*locator.locate(image), NO_DRIFT) for image in pair] for pair in pairs]
    usable = [i for i, pair in enumerate(found) if all(len(each.points) for each in pair)]
    if not usable:
        raise InputError(
            f"{footage.label}: no {_SHADES[dark]} particles of {diameter} px and a "
            f"brightness over {threshold:.4g} are in the frames sampled. Set --diameter, --dark or "
            "--bright, or a lower --threshold; or use --method flow."
        )
    count = np.mean([len(found[i][0].points) for i in usable])
    guided = locator.with_window_for(math.sqrt(math.prod(footage.shape) / count))
    for i in usable:
        drift = guided.drift(pairs[i][0], pairs[i][1], found[i][0].points)
        found[i][0] = replace(found[i][0], drift=drift)
    pairs_found = [(found[i][0], found[i][1]) for i in usable]
    motion = measure_motion(pairs_found)

    # Prediction must be needed as well as right: optical flow also follows a lone random walker.
    predicts = (
        motion.miss < 0.6 * motion.step and 2 * _RANGE_PER_STEP * motion.step > motion.spacing
    )
    step = motion.miss if predicts else motion.step
    recording.note(
        "Detection",
        f"Motion is predicted from optical flow: that leaves {motion.miss:.2g} px to the nearest "
        f"particle of the next frame, against {motion.step:.2g} px without."
        if predicts
        else f"Motion is not predicted: steps are about {step:.2g} px, and neighbours "
        f"{motion.spacing:.3g} px apart.",
    )
    if step > 0.3 * motion.spacing:
        recording.warn(
            f"Particles land {step:.2g} px from where they are expected, and neighbours are only "
            f"{motion.spacing:.3g} px apart, so many links will be wrong. Use --method flow, or "
            "film at a higher rate."
        )
    search_range, reason = options.search_range, "as given"
    if search_range is None:
        search_range, reason = max(
            (
                _RANGE_PER_STEP * step,
                f"{_RANGE_PER_STEP:g} times the usual {step:.2g} px to a match",
            ),
            (diameter / 2, "half a diameter"),
        )
        if fastest := fast_steps(pairs_found, search_range, footage.shape, predicts):
            search_range = _RANGE_PER_FAST_STEP * fastest
            reason = f"as some particles move {fastest:.2g} px a frame"
            if fastest > 0.8 * motion.spacing:
                recording.warn(
                    f"Some particles move {fastest:.2g} px a frame, farther than neighbours are "
                    "apart, and are not linked. Try a larger --search-range, or film faster."
                )
        if search_range > 0.8 * motion.spacing:
            search_range, reason = 0.8 * motion.spacing, "80% of the distance between neighbours"
    recording.note("Detection", f"Search range (--search-range): {search_range:.3g} px, {reason}.")
    recording.provenance.update(dark=dark, threshold=threshold, search_range=search_range)
    return guided if predicts else locator, search_range


def _choose_locator(
    images: list[np.ndarray], locator: Locator, options: TrackOptions, recording: Recording
) -> Locator:
    """With its threshold, and widened until one object gives one detection."""
    noise, first = appearance.pixel_noise(images), locator.diameter
    while True:
        threshold, reason = options.threshold, "as given"
        if threshold is None:
            threshold, reason = choose_threshold(images, replace(locator, threshold=0), noise)
        locator = replace(locator, threshold=threshold)
        repeated = np.concatenate([locator.repeats(image) for image in images])
        share, wider = repeated.sum() / max(1, repeated.size), locator.diameter * 2 // 3 * 2 + 1
        if share <= _MOST_REPEATED or options.diameter or 2 * wider >= min(images[0].shape):
            break
        locator = replace(locator, diameter=wider)
    if share > _MOST_REPEATED:
        recording.warn(
            f"The objects are elongated or hollow, and {share:.0%} of the detections share one "
            "with another, so they count more than once. Give their length as --diameter."
        )
    elif locator.diameter > first:
        recording.warn(
            f"The objects are elongated or hollow, so --diameter is raised to {locator.diameter} "
            "px for each to count once. Any that lie closer together merge; check the overlay."
        )
    recording.provenance["diameter"] = locator.diameter
    recording.note("Detection", f"Least brightness (--threshold): {threshold:.4g}, {reason}.")
    return locator


def plan_features(footage: Footage, options: TrackOptions, recording: Recording) -> FlowSettings:
    images = [next(footage.frames(i, i + 1)) for i in _spread(len(footage), _BACKGROUND_FRAMES)]
    few = [images[i] for i in _spread(len(images), _SAMPLED_PAIRS)]
    limits = _limits(footage, few)
    diameter, _ = _size_and_shade(footage, few, options, recording)
    recording.note(
        "Detection",
        f"Features are sought only where a frame differs from the median of {len(images)} frames, "
        "so what stands still is left out. The density counts features, not individuals.",
    )
    return plan_flow(images, diameter, limits, appearance.pixel_noise(few))


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).astype(int)).tolist()


def _limits(footage: Footage, images: list[np.ndarray]) -> tuple[float, float]:
    low, high = appearance.contrast_limits(images)
    if low == high:
        raise InputError(
            f"{footage.label}: the frames sampled are blank, at grey level {low:g}. "
            "Check how the video was exported."
        )
    return low, high


def _size_and_shade(
    footage: Footage, images: list[np.ndarray], options: TrackOptions, recording: Recording
) -> tuple[int, bool | None]:
    diameter, dark = options.diameter, options.dark
    size_reason = shade_reason = "as given"
    needs_shade = options.method == "link"
    if diameter is None or (dark is None and needs_shade):
        blobs = appearance.find_blobs(images, dark)
        if blobs is None:
            raise InputError(
                f"{footage.label}: no spots stand out in the frames sampled. Give --diameter, and "
                "--dark or --bright."
            )
        if diameter is None:
            diameter = _DIAMETER_PER_WIDTH * blobs.width
            size_reason = f"as the strongest spots have a width (σ) of {blobs.width:.2g} px"
        if dark is None:
            dark = blobs.dark_share > 0.5
            share = max(blobs.dark_share, 1 - blobs.dark_share)
            shade_reason = f"as are {share:.0%} of the strongest spots, by power"
            if share < 0.75 and needs_shade:
                # In a crowd, the spots of the other shade are the gaps between the particles.
                dark = None if appearance.is_sparse(images) else dark
                shade_reason = "as the strongest spots are mixed"
                recording.warn(
                    f"Bright and dark spots are mixed, and {_SHADES[dark]} ones are tracked. Check "
                    "the overlay, and choose one kind with --dark or --bright."
                )
    odd = 2 * int(diameter // 2) + 1
    if 2 * odd >= min(footage.shape):
        raise InputError(
            f"{footage.label}: a diameter of {odd} px is too large for frames of "
            f"{footage.shape[1]} x {footage.shape[0]}. Give --diameter in pixels."
        )
    recording.note("Detection", f"Diameter (--diameter, odd): {odd} px, {size_reason}.")
    recording.provenance["diameter"] = odd
    if needs_shade:
        recording.note(
            "Detection", f"Particles are {_SHADES[dark]} (--dark, --bright), {shade_reason}."
        )
    return odd, dark
