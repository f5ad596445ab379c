"""Chooses the tracking settings that the user left open, from a fixed sample of frames."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hydrodask.arguments import real_number
from hydrodask.errors import InputError
from hydrodask.readers.recording import Recording
from hydrodask.readers.video import appearance
from hydrodask.readers.video.flow import FlowSettings
from hydrodask.readers.video.footage import Footage
from hydrodask.readers.video.linking import fast_steps, measure_motion
from hydrodask.readers.video.locating import Locator, choose_threshold

METHODS = ("link", "flow")
_SHADES = {True: "dark", False: "bright", None: "bright and dark"}
_SAMPLED_PAIRS = 3
_BACKGROUND_FRAMES = 11
_DIAMETER_PER_WIDTH = 3.6
# A window this many particle spacings wide holds a pattern that no other place repeats.
_WINDOW_SPACINGS = 3.5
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
            if (value := getattr(self, name)) is not None:
                real_number(f"--{name.replace('_', '-')}", value, least=least)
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
    limits = _limits(recording, images)
    diameter, dark = _size_and_shade(images, options, recording)
    locator = Locator(diameter, dark, limits, appearance.is_sparse(images))
    locator = _choose_locator(images, locator, options, recording)
    diameter, threshold = locator.diameter, locator.threshold
    found = [[locator.locate(image) for image in pair] for pair in pairs]
    usable = [i for i, pair in enumerate(found) if all(len(each.points) for each in pair)]
    if not usable:
        raise recording.error(
            f"no {_SHADES[dark]} particles of {diameter} px and a "
            f"brightness over {threshold:.4g} are in the frames sampled. Set --diameter, --dark or "
            "--bright, or a lower --threshold; or use --method flow."
        )
    count = np.mean([len(found[i][0].points) for i in usable])
    window = _WINDOW_SPACINGS * math.sqrt(math.prod(footage.shape) / count)
    guided = replace(locator, window=int(np.clip(window, 15, 127)))
    pairs_found = [(guided.with_drift(*pairs[i]), found[i][1]) for i in usable]
    spacing, plain_step, miss = measure_motion(pairs_found)

    # Prediction must be needed as well as right: optical flow also follows a lone random walker.
    predicts = miss < 0.6 * plain_step and 2 * _RANGE_PER_STEP * plain_step > spacing
    step = miss if predicts else plain_step
    recording.note(
        "Detection",
        f"Motion is predicted from optical flow: that leaves {miss:.2g} px to the nearest "
        f"particle of the next frame, against {plain_step:.2g} px without."
        if predicts
        else f"Motion is not predicted: steps are about {step:.2g} px, and neighbours "
        f"{spacing:.3g} px apart.",
    )
    if step > 0.3 * spacing:
        recording.warn(
            f"Particles land {step:.2g} px from where they are expected, and neighbours are only "
            f"{spacing:.3g} px apart, so many links will be wrong. Use --method flow, or "
            "film at a higher rate."
        )
    search_range, reason = options.search_range, "as given"
    if search_range is None:
        search_range, reason = diameter / 2, "half a diameter"
        if _RANGE_PER_STEP * step > search_range:
            search_range = _RANGE_PER_STEP * step
            reason = f"{_RANGE_PER_STEP:g} times the usual {step:.2g} px to a match"
        if fastest := fast_steps(pairs_found, search_range, footage.shape, predicts):
            search_range = _RANGE_PER_FAST_STEP * fastest
            reason = f"as some particles move {fastest:.2g} px a frame"
            if fastest > 0.8 * spacing:
                recording.warn(
                    f"Some particles move {fastest:.2g} px a frame, farther than neighbours are "
                    "apart, and are not linked. Try a larger --search-range, or film faster."
                )
        if search_range > 0.8 * spacing:
            search_range, reason = 0.8 * spacing, "80% of the distance between neighbours"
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
    limits = _limits(recording, few)
    diameter, _ = _size_and_shade(few, options, recording)
    recording.note(
        "Detection",
        f"Features are sought only where a frame differs from the median of {len(images)} frames, "
        "so what stands still is left out. The density counts features, not individuals.",
    )
    # The images are spread over the record, so their median shows what stands still.
    background = np.median([appearance.to_bytes(image, limits) for image in images], axis=0)
    change = max(12.0, 3 * appearance.pixel_noise(few) * 255 / (limits[1] - limits[0]))
    return FlowSettings(diameter, limits, background.astype(np.uint8), change)


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).astype(int)).tolist()


def _limits(recording: Recording, images: list[np.ndarray]) -> tuple[float, float]:
    low, high = appearance.contrast_limits(images)
    if low == high:
        raise recording.error(
            f"the frames sampled are blank, at grey level {low:g}. "
            "Check how the video was exported."
        )
    return low, high


def _size_and_shade(
    images: list[np.ndarray], options: TrackOptions, recording: Recording
) -> tuple[int, bool | None]:
    diameter, dark = options.diameter, options.dark
    size_reason = shade_reason = "as given"
    needs_shade = options.method == "link"
    if diameter is None or (dark is None and needs_shade):
        if (blobs := appearance.find_blobs(images, dark)) is None:
            raise recording.error(
                "no spots stand out in the frames sampled. Give --diameter, and --dark or --bright."
            )
        width, dark_share = blobs
        if diameter is None:
            diameter = _DIAMETER_PER_WIDTH * width
            size_reason = f"as the strongest spots have a width (σ) of {width:.2g} px"
        if dark is None:
            dark = dark_share > 0.5
            share = max(dark_share, 1 - dark_share)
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
    if 2 * odd >= min(shape := images[0].shape):
        raise recording.error(
            f"a diameter of {odd} px is too large for frames of "
            f"{shape[1]} x {shape[0]}. Give --diameter in pixels."
        )
    recording.note("Detection", f"Diameter (--diameter, odd): {odd} px, {size_reason}.")
    recording.provenance["diameter"] = odd
    if needs_shade:
        shade = _SHADES[dark]
        recording.note("Detection", f"Particles are {shade} (--dark, --bright), {shade_reason}.")
    return odd, dark
