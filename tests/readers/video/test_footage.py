from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import hydrodask as hd
from hydrodask.errors import InputError
from hydrodask.readers.options import ReadOptions
from hydrodask.readers.recording import Recording
from hydrodask.readers.video import tracking
from hydrodask.readers.video.footage import is_video
from tests.readers.video.scenes import draw, save_video, wheel

FILM = draw(wheel(20, turn=0.06))


def open_footage(paths):
    return tracking.open_footage(Recording("film", ReadOptions(), paths))


def read(footage, start, stop):
    return np.array(list(footage.frames(start, stop)))


def save_images(folder, numbers, film=FILM):
    for number, picture in zip(numbers, film, strict=False):
        cv2.imwrite(str(folder / f"img{number}.png"), picture)
    return folder


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.mkv", "libx264"),
        ("a.avi", "libx264"),
        ("a.avi", "mpeg4"),
        ("a.avi", "mjpeg"),
        ("a.avi", "ffv1"),
        ("a.mpg", "mpeg2video"),
    ],
)
def test_any_stretch_of_a_video_holds_the_right_frames(tmp_path, name, codec):
    footage = open_footage([save_video(tmp_path / name, FILM, codec=codec)])
    assert footage.rate == 25
    np.testing.assert_allclose(footage.times, np.arange(20) / 25)
    whole = read(footage, 0, 20)
    closest = [np.abs(FILM - picture).mean(axis=(1, 2)).argmin() for picture in whole]
    assert closest == list(range(20))
    for start in range(19):
        np.testing.assert_array_equal(read(footage, start, start + 2), whole[start : start + 2])


def test_dropped_frames_keep_their_place_in_time(tmp_path):
    stamps = [*range(10), *range(13, 23)]
    footage = open_footage([save_video(tmp_path / "a.mp4", FILM, stamps=stamps)])
    np.testing.assert_allclose(footage.times, np.array(stamps) / 25)
    assert footage.uneven


@pytest.mark.parametrize(
    "options", [{}, {"compression": "zlib"}, {"imagej": True}, {"imagej": True, "truncate": True}]
)
def test_tiff_stacks_keep_sixteen_bits(tmp_path, options):
    deep = FILM.astype(np.uint16) * 200
    tifffile.imwrite(tmp_path / "a.tif", deep, **options)
    np.testing.assert_array_equal(read(open_footage([tmp_path / "a.tif"]), 3, 9), deep[3:9])


def test_stacks_that_are_appended_in_colour_or_lzw_compressed(tmp_path):
    for picture in FILM:
        tifffile.imwrite(tmp_path / "a.tif", np.dstack([picture] * 3), append=True)
    cv2.imwritemulti(str(tmp_path / "b.tif"), list(FILM), [cv2.IMWRITE_TIFF_COMPRESSION, 5])
    for name in ("a.tif", "b.tif"):
        footage = open_footage([tmp_path / name])
        np.testing.assert_allclose(read(footage, 0, len(footage)), FILM, atol=1e-3)


def test_imagej_gives_the_rate_and_channels_are_refused(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", FILM, imagej=True, metadata={"axes": "TYX", "finterval": 0.5}
    )
    assert open_footage([tmp_path / "a.tif"]).rate == 2
    channels = np.stack([FILM, FILM], axis=1)
    tifffile.imwrite(tmp_path / "b.tif", channels, imagej=True, metadata={"axes": "TCYX"})
    with pytest.raises(InputError, match="one channel"):
        open_footage([tmp_path / "b.tif"])


def test_images_come_in_numeric_order_and_strays_and_gaps_are_named(tmp_path):
    save_images(tmp_path, [8, 9, 10, 12, 13])
    cv2.imwrite(str(tmp_path / "background.png"), FILM[0])
    recording = Recording("film", ReadOptions(), [tmp_path])
    footage = tracking.open_footage(recording)
    assert is_video([tmp_path])
    np.testing.assert_array_equal(read(footage, 0, 5), FILM[:5])
    assert footage.numbers.tolist() == [0, 1, 2, 4, 5]
    assert "background.png" in recording.decisions["Left out"][0]
    assert "img10.png" in recording.decisions["Time"][0]


def test_a_folder_of_tables_with_a_figure_is_no_video(tmp_path):
    for name in ("fish1.csv", "fish2.csv", "fish3.csv", "figure.png"):
        (tmp_path / name).touch()
    assert not is_video([tmp_path])


def test_an_image_of_another_size_is_named(tmp_path):
    save_images(tmp_path, range(3), [FILM[0], FILM[1], FILM[2][:50]])
    with pytest.raises(InputError, match=r"frame 2 has 128 x 50"):
        read(open_footage([tmp_path]), 0, 3)


@pytest.mark.parametrize("name", ["a.mp4", "a.avi", "a.tif", "imagej.tif", "pages.tif"])
def test_a_truncated_file_is_refused(tmp_path, name):
    path = tmp_path / name
    if name == "pages.tif":
        cv2.imwritemulti(str(path), list(FILM))
    elif path.suffix == ".tif":
        tifffile.imwrite(path, FILM, imagej=name == "imagej.tif")
    else:
        save_video(path, FILM, codec="mpeg4")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="truncated"):
        footage = open_footage([path])
        read(footage, 0, len(footage))


def test_a_playlist_under_a_videos_name_opens_no_other_file(tmp_path):
    save_video(tmp_path / "other.mp4", FILM)
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(InputError, match="truncated or damaged"):
        open_footage([tmp_path / "list.mp4"])


def test_the_sample_video_has_its_frames(shared_data):
    footage = open_footage([shared_data / "video" / "colloids.mp4"])
    assert (len(footage), footage.rate, footage.shape) == (51, 50, (302, 324))


def shown(path):
    return read(open_footage([path]), 5, 7)


def assert_alike(found, expected):
    assert found.shape == expected.shape
    assert np.corrcoef(found.ravel(), expected.ravel())[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("fps", [None, 30])
def test_a_sagging_rate_gives_the_speeds_of_its_stamps(tmp_path, fps):
    stamps = np.cumsum([0, *[4] * 5, *[5] * 8, *[6] * 3])
    paths = wheel(1) + np.array([20.0, 0]) * stamps[:, None, None] / 120
    video = save_video(tmp_path / "a.mp4", draw(paths), rate=120, stamps=stamps.tolist())
    particles = hd.track(video, fps=fps)
    np.testing.assert_allclose(particles.time, stamps / 120)
    x = particles.x.values.reshape(len(stamps), -1).mean(axis=1)
    np.testing.assert_allclose(np.diff(x) / np.diff(particles.time), 20, rtol=0.1)


@pytest.mark.slow
def test_a_playing_speed_is_replaced_and_its_dropped_frames_stay(tmp_path):
    stamps = [*range(10), *range(13, 23)]
    particles = hd.track(save_video(tmp_path / "a.mp4", FILM, stamps=stamps), fps=1000)
    np.testing.assert_allclose(particles.time, np.array(stamps) / 1000)


@pytest.mark.parametrize(
    ("matrix", "show"),
    [
        ((0, 1, -1, 0), lambda film: np.rot90(film, -1, (1, 2))),
        ((0, -1, 1, 0), lambda film: np.rot90(film, 1, (1, 2))),
        ((-1, 0, 0, 1), lambda film: film[:, :, ::-1]),
        ((-1, 0, 0, -1), lambda film: film[:, ::-1, ::-1]),
    ],
)
def test_a_movie_is_turned_as_a_player_turns_it(tmp_path, matrix, show):
    path = save_video(tmp_path / "a.mp4", FILM[:8])
    content = bytearray(path.read_bytes())
    start, (a, b, c, d) = content.index(b"tkhd") + 44, matrix
    content[start : start + 20] = (np.array([a, b, 0, c, d]) * 2**16).astype(">i4").tobytes()
    path.write_bytes(content)
    assert_alike(shown(path), show(FILM[5:7]))
    if a * d - b * c > 0:  # OpenCV turns, but does not mirror.
        player = cv2.VideoCapture(str(path))
        assert_alike(player.read()[1][..., 0], show(FILM[:1])[0])


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_stack_is_turned_as_pillow_turns_it(tmp_path, orientation):
    tag = (274, "H", 1, orientation, False)
    tifffile.imwrite(tmp_path / "a.tif", FILM[:8], extratags=[tag])
    picture = Image.fromarray(FILM[5])
    picture.getexif()[274] = orientation
    np.testing.assert_array_equal(shown(tmp_path / "a.tif")[0], ImageOps.exif_transpose(picture))


def test_wide_pixels_become_square(tmp_path):
    with av.open(str(tmp_path / "a.mp4"), "w") as container:
        stream = container.add_stream("libx264", rate=25)
        stream.width = stream.height = 96
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)
        for picture in FILM[:8]:
            narrow = av.VideoFrame.from_ndarray(cv2.resize(picture, (96, 96)), format="gray")
            container.mux(stream.encode(narrow))
        container.mux(stream.encode())
    assert_alike(shown(tmp_path / "a.mp4"), FILM[5:7])


def test_a_palette_is_kept_after_seeking(tmp_path):
    palette = np.column_stack([np.full(256, 255), *[np.arange(256)[::-1]] * 3]).astype(np.uint8)
    with av.open(str(tmp_path / "a.avi"), "w") as container:
        stream = container.add_stream("rawvideo", rate=25)
        stream.width, stream.height, stream.pix_fmt = 128, 96, "pal8"
        for picture in FILM[:8]:
            frame = av.VideoFrame.from_ndarray((255 - picture, palette), format="pal8")
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    assert_alike(shown(tmp_path / "a.avi"), FILM[5:7])


def test_stacks_give_their_calibration(tmp_path):
    imagej = {"axes": "TYX", "finterval": 40, "tunit": "ms", "unit": "nm"}
    tifffile.imwrite(
        tmp_path / "a.tif", FILM, imagej=True, resolution=(0.01, 0.01), metadata=imagej
    )
    footage = open_footage([tmp_path / "a.tif"])
    assert (footage.rate, footage.microns) == pytest.approx((25, 0.1))
    stamps = np.arange(20.0) ** 1.2
    planes = {"DeltaT": stamps.tolist(), "DeltaTUnit": ["min"] * 20}
    tifffile.imwrite(tmp_path / "a.ome.tif", FILM, metadata={"axes": "TYX", "Plane": planes})
    np.testing.assert_allclose(open_footage([tmp_path / "a.ome.tif"]).times, 60 * stamps)


def test_two_positions_are_not_one_film(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        for _ in range(2):
            file.write(FILM, metadata={"axes": "TYX"})
    with pytest.raises(InputError, match="2 position"):
        open_footage([tmp_path / "a.ome.tif"])
