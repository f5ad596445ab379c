import cv2
import numpy as np
import pytest
import tifffile

from hydrodask.errors import InputError
from hydrodask.readers.video.footage import is_video, open_footage
from tests.readers.video.scenes import draw, save_video, wheel

FILM = draw(wheel(20, turn=0.06))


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
    np.testing.assert_array_equal(footage.ticks, np.arange(20))
    whole = read(footage, 0, 20)
    closest = [np.abs(FILM - picture).mean(axis=(1, 2)).argmin() for picture in whole]
    assert closest == list(range(20))
    for start in range(19):
        np.testing.assert_array_equal(read(footage, start, start + 2), whole[start : start + 2])


def test_dropped_frames_keep_their_place_in_time(tmp_path):
    stamps = [*range(10), *range(13, 23)]
    footage = open_footage([save_video(tmp_path / "a.mp4", FILM, stamps=stamps)])
    np.testing.assert_allclose(footage.ticks / footage.rate, np.array(stamps) / 25)
    assert "unevenly" in footage.notes[0]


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
    footage = open_footage([tmp_path])
    assert is_video([tmp_path])
    np.testing.assert_array_equal(read(footage, 0, 5), FILM[:5])
    assert footage.ticks.tolist() == [0, 1, 2, 4, 5]
    assert "background.png" in footage.notes[0]
    assert "img10.png" in footage.notes[1]


def test_a_folder_of_tables_with_a_figure_is_no_video(tmp_path):
    for name in ("fish1.csv", "fish2.csv", "fish3.csv", "figure.png"):
        (tmp_path / name).touch()
    assert not is_video([tmp_path])


def test_an_image_of_another_size_is_named(tmp_path):
    save_images(tmp_path, range(3), [FILM[0], FILM[1], FILM[2][:50]])
    with pytest.raises(InputError, match=r"img2\.png has 128 x 50"):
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
    with pytest.raises(InputError, match="cannot be decoded"):
        open_footage([tmp_path / "list.mp4"])


def test_the_sample_video_has_its_frames(shared_data):
    footage = open_footage([shared_data / "video" / "colloids.mp4"])
    assert (len(footage), footage.rate, footage.shape) == (51, 50, (302, 324))
