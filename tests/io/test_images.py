import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from torchpr.io import images
from torchpr.io.images import read_image, read_stored_pixels, write_png

DEEP = np.random.default_rng(0).integers(0, 65536, (6, 9, 4), dtype=np.uint16)
RGBA = (DEEP >> 8).astype(np.uint8)
RGB, GREY = RGBA[..., :3], RGBA[..., 0]


def assert_reads(path, expected, tolerance=1e-6):
    expected = torch.tensor(np.moveaxis(np.atleast_3d(expected), -1, 0).copy()).float()
    torch.testing.assert_close(read_image(path), expected, atol=tolerance, rtol=0)


def on_white(pixels):
    return pixels[..., :-1] * pixels[..., -1:] + 1 - pixels[..., -1:]


@pytest.mark.parametrize("suffix", ["png", "PNG", "tif", "bmp", "ppm"])
@pytest.mark.parametrize("pixels", [GREY, RGB], ids=["grey", "rgb"])
def test_eight_bits(tmp_path, pixels, suffix):
    Image.fromarray(pixels).save(path := tmp_path / f"a.{suffix}")
    assert_reads(path, pixels / 255)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_sixteen_bit_png_keeps_every_bit(tmp_path, channels):
    pixels = DEEP[..., :channels].copy()
    (path := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    assert_reads(path, pixels / 65535 if channels % 2 else on_white(pixels / 65535))
    assert np.array_equal(read_stored_pixels(path)[0], pixels.squeeze())


def test_sixteen_bit_pgm(tmp_path):
    (path := tmp_path / "a.pgm").write_bytes(
        b"P5 9 6 65535\n" + DEEP[..., 0].astype(">u2").tobytes()
    )
    assert_reads(path, DEEP[..., 0] / 65535)


@pytest.mark.parametrize(
    ("pixels", "options", "expected"),
    [
        (DEEP[..., 0], {"byteorder": ">"}, DEEP[..., 0] / 65535),
        (DEEP[..., :3], {"photometric": "rgb", "compression": "lzw"}, DEEP[..., :3] / 65535),
        (RGB.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, RGB / 255),
        (RGBA, {"photometric": "rgb", "extrasamples": ["unspecified"]}, RGB / 255),
        (DEEP[..., 0] >> 4, {"bitspersample": 12}, (DEEP[..., 0] >> 4) / 4095),
        (GREY, {"photometric": "miniswhite"}, 1 - GREY / 255),
        (GREY > 99, {"photometric": "miniswhite"}, GREY <= 99),
        (np.float32([[0.25, 0.5]]), {}, [[0.25, 0.5]]),
        (np.float32([[100, 400]]), {}, [[0.25, 1]]),
        (np.int16([[-10, 0, 30]]), {}, [[0, 0.25, 1]]),
    ],
)
def test_kinds_of_tiff(tmp_path, pixels, options, expected):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, **options)
    assert_reads(path, expected)


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("pixels", [RGBA, RGBA[..., 2:]], ids=["rgba", "grey-alpha"])
def test_transparent_parts_are_white(tmp_path, pixels, suffix):
    Image.fromarray(pixels).save(path := tmp_path / f"a.{suffix}")
    assert_reads(path, on_white(pixels / 255))


@pytest.mark.parametrize("suffix", ["png", "tif", "gif"])
def test_a_palette_gives_its_colours(tmp_path, suffix):
    image = Image.fromarray(RGB).quantize(8)
    image.save(path := tmp_path / f"a.{suffix}")
    assert_reads(path, np.array(image.convert("RGB")) / 255, tolerance=1 / 255)


@pytest.mark.parametrize(("suffix", "mode"), [("jpg", "RGB"), ("jpg", "CMYK"), ("tif", "CMYK")])
def test_colour_spaces(tmp_path, suffix, mode):
    Image.new("RGB", (8, 8), (204, 102, 51)).convert(mode).save(path := tmp_path / f"a.{suffix}")
    assert_reads(path, np.broadcast_to([0.8, 0.4, 0.2], (8, 8, 3)), tolerance=0.02)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("suffix", "mode"), [("png", "RGB"), ("jpg", "RGB"), ("tif", "RGB"), ("tif", "CMYK")]
)
def test_exif_orientation(tmp_path, suffix, mode, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB).convert(mode).save(path := tmp_path / f"a.{suffix}", exif=exif)
    with path.open("rb") as file:
        assert_reads(path, np.array(ImageOps.exif_transpose(Image.open(file)).convert("RGB")) / 255)
    assert read_image(path).shape == ((3, 9, 6) if orientation > 4 else (3, 6, 9))


def test_content_decides_the_format(tmp_path):
    tifffile.imwrite(path := tmp_path / "named.jpg", GREY)
    assert_reads(path, GREY / 255)


def test_grey_is_luma(tmp_path):
    Image.fromarray(RGB).save(path := tmp_path / "a.png")
    expected = np.array(Image.fromarray(RGB).convert("L")) / 255
    assert np.abs(read_image(path, grey=True)[0].numpy() - expected).max() < 0.51 / 255


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_cut_and_oversized_files_are_refused(tmp_path, suffix, monkeypatch):
    Image.open(images.SAMPLE).save(path := tmp_path / f"a.{suffix}")
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match=f"a.{suffix} is damaged"):
        read_image(path)
    monkeypatch.setattr(images, "MAX_PIXELS", 1000)
    with pytest.raises(ValueError, match="256×256, more than 1,000 pixels"):
        read_image(path)


@pytest.mark.parametrize(("content", "message"), [(b"", "is empty"), (b"hello", "is not a PNG")])
def test_other_files_are_refused(tmp_path, content, message):
    (path := tmp_path / "a.png").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_image(path)


@pytest.mark.parametrize(
    ("pixels", "message"),
    [
        (np.zeros((5, 6, 9), np.uint8), "stack of 5"),
        (np.float32([[0, np.nan]]), "NaN"),
        (np.complex64([[0, 1j]]), "complex"),
    ],
)
def test_tiffs_that_are_no_picture_are_refused(tmp_path, pixels, message):
    tifffile.imwrite(path := tmp_path / "a.tif", pixels)
    with pytest.raises(ValueError, match=message):
        read_image(path)


@pytest.mark.parametrize("pixels", [GREY, GREY[:, :1], GREY[None], RGB.transpose(2, 0, 1)])
def test_written_pictures_read_back(tmp_path, pixels):
    image = torch.tensor(pixels / 255).float()
    write_png(tmp_path / "a.png", image)
    torch.testing.assert_close(read_image(tmp_path / "a.png"), image.reshape(-1, *image.shape[-2:]))
