"""TIFF stacks with the calibration of ImageJ or OME, and series of numbered images."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml.ElementTree import fromstring

from hydrodask.errors import InputError
from hydrodask.readers.damage import damage_reported
from hydrodask.readers.recording import Recording
from hydrodask.readers.series import frame_numbers
from hydrodask.readers.units import METRES, SECONDS, tidy_unit
from hydrodask.readers.video.footage import TIFF_SUFFIXES, Footage, library


def open_images(recording: Recording, images: Sequence[Path]) -> Footage:
    height, width = next(_images(images, 0, 1)).shape[:2]
    numbers, decode = frame_numbers(recording, images), partial(_images, images)
    return Footage(recording.place, decode, (height, width), range(len(images)), numbers)


def _images(paths: Sequence[Path], start: int, stop: int) -> Iterator[np.ndarray]:
    cv2 = library("cv2")
    for path in paths[start:stop]:
        with damage_reported(path, cv2.error):
            if path.suffix.lower() in TIFF_SUFFIXES and len(stack := open_stack(path)) > 1:
                raise InputError(
                    f"{path} is a stack of {len(stack)} frames among other images. "
                    "Track each stack by itself, or join them into one."
                )
            pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH)
            if pixels is None:
                raise ValueError("not a whole image")
        yield pixels


def _pages(path: Path, count: int, start: int, stop: int) -> Iterator[np.ndarray]:
    tifffile = library("tifffile")
    with damage_reported(path), tifffile.TiffFile(path) as file:
        for index in range(start, stop):
            # ImageJ gives a stack of over 4 GB a single page, followed by all the pixels.
            if len(file.pages) < count:
                yield np.array(tifffile.memmap(path, mode="r")[index])
            else:
                page = file.pages[index]
                yield np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()


def open_stack(path: Path) -> Footage:
    with damage_reported(path), library("tifffile").TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        sizes = dict(zip(series.axes, series.shape, strict=True))
        shape = (sizes.pop("Y"), sizes.pop("X"))
        leading = {axis: size for axis, size in sizes.items() if axis != "S" and size > 1}
        # Frames that were appended one by one each form a series of their own.
        films = len(file.series) if leading and file.is_ome else 1
        if len(leading) > 1 or films > 1:
            raise InputError(
                f"{path} holds {films} position(s) with the axes {series.axes} of sizes "
                f"{series.shape}, but tracking takes one plane of one channel at one position over "
                "time. Export that part, or a projection."
            )
        count = math.prod(leading.values()) if len(file.series) == 1 else len(file.pages)
        if (promised := (file.imagej_metadata or {}).get("images", count)) != count:
            raise ValueError(f"it holds {count} of {promised} frames")
        # The chain of pages ends with an offset of zero, unless the file was cut.
        file.filehandle.seek(file.pages.next_page_offset)
        if any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError(f"its pages break off after {len(file.pages)}")
        # Orientations 1 to 4 mirror nothing, columns, both and rows; 5 to 8 transpose first.
        transposed, mirrors = divmod(int(page.tags.valueof("Orientation") or 1) - 1, 4)
        turn = (bool(transposed), (1, -1, -1, 1)[mirrors], (1, 1, -1, -1)[mirrors])
        interval, stamps, width, height = _from_ome(file) if file.is_ome else _from_imagej(file)
    decode = partial(_pages, path, count)
    footage = Footage(str(path), decode, shape, range(count), np.arange(count), turn=turn)
    if width > 0 and height > 0:
        footage = replace(footage, aspect=width / height, microns=height)
    if len(stamps) == count > 1 and (np.diff(stamps) > 0).all():
        footage = replace(footage, times=stamps, rate=1 / np.median(np.diff(stamps)), uneven=True)
    elif interval:
        footage = replace(footage, times=footage.times * interval, rate=1 / interval)
    return footage


def _amount(value: Any, unit: Any, units: dict[str, float]) -> float:
    """In seconds or in µm; 0 unless the unit is one of those kinds."""
    factor = units.get(tidy_unit(str(unit).replace("\\u00B5", "µ")), 0.0)
    return float(value or 0) * factor / (METRES["µm"] if units is METRES else 1)


def _from_imagej(file: Any) -> tuple[float, np.ndarray, float, float]:
    """The interval, no stamps, and a pixel's width and height."""
    about, resolution = file.imagej_metadata or {}, file.pages.first.resolution
    width, height = (_amount(each and 1 / each, about.get("unit"), METRES) for each in resolution)
    interval = _amount(about.get("finterval"), about.get("tunit", "s"), SECONDS)
    return interval, np.empty(0), width, height


def _from_ome(file: Any) -> tuple[float, np.ndarray, float, float]:
    root = fromstring(file.ome_metadata)

    def amount(element: Any, name: str, unit: str) -> float:
        units = SECONDS if unit == "s" else METRES
        return _amount(element.get(name), element.get(f"{name}Unit", unit), units)

    pixels: Any = next(root.iterfind("{*}Image/{*}Pixels"), {})
    stamps = np.array([amount(plane, "DeltaT", "s") for plane in root.iterfind(".//{*}Plane")])
    width, height = (amount(pixels, f"PhysicalSize{axis}", "µm") for axis in "XY")
    return amount(pixels, "TimeIncrement", "s"), stamps, width, height
