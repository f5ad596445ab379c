"""Small films of known motion, drawn and saved without the product's renderer."""

from fractions import Fraction

import av
import numpy as np

HEIGHT, WIDTH = 96, 128


def scattered(count, spacing, rng, size=(WIDTH, HEIGHT)):
    """Random points, no two closer than `spacing`."""
    points = np.empty((0, 2))
    while len(points) < count:
        point = rng.random(2) * size
        if not len(points) or np.linalg.norm(points - point, axis=1).min() > spacing:
            points = np.vstack([points, point])
    return points


def draw(paths, *, width=1.6, noise=2.0, dark=False):
    """Gaussian spots at `paths` (frame, particle, 2), measured from the lower left corner."""
    rng = np.random.default_rng(0)
    across = np.exp(-((np.arange(WIDTH) + 0.5 - paths[..., :1]) ** 2) / (2 * width**2))
    down = np.exp(-((HEIGHT - np.arange(HEIGHT) - 0.5 - paths[..., 1:]) ** 2) / (2 * width**2))
    light = 30 + 180 * np.nan_to_num(down).transpose(0, 2, 1) @ np.nan_to_num(across)
    light = np.clip(light + rng.normal(0, noise, light.shape), 0, 255)
    return np.rint(255 - light if dark else light).astype(np.uint8)


def wheel(frames, *, turn=0.02, count=24, spacing=11):
    """Particles on a disc that turns anticlockwise by `turn` a frame."""
    offsets = scattered(3 * count, spacing, np.random.default_rng(1), (WIDTH, WIDTH)) - WIDTH / 2
    offsets = (offsets @ [1, 1j])[np.linalg.norm(offsets, axis=1) < 40]
    turned = offsets * np.exp(1j * turn * np.arange(frames))[:, None]
    return np.stack([turned.real + WIDTH / 2, turned.imag + HEIGHT / 2], axis=-1)


def save_video(path, film, *, codec="libx264", rate=25, stamps=None):
    with av.open(str(path), "w") as container:
        options = {} if codec == "mjpeg" else {"crf": "12", "g": "7", "bf": "2"}
        stream = container.add_stream(codec, rate=rate, options=options)
        stream.width, stream.height = WIDTH, HEIGHT
        stream.pix_fmt = {"ffv1": "gray", "mjpeg": "yuvj420p"}.get(codec, "yuv420p")
        stream.bit_rate = 4_000_000
        for index, picture in enumerate(film):
            frame = av.VideoFrame.from_ndarray(picture, format="gray")
            frame.pts, frame.time_base = (stamps[index] if stamps else index), Fraction(1, rate)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path
