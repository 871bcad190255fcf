"""Pictures in and out.

TIFF is read by tifffile, PNG samples by imagecodecs and the rest by Pillow, which on its own
would cut 16-bit colour to 8 bits.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import ExifTags, Image, UnidentifiedImageError
from torch import Tensor

from torchpr.io.atomic import atomic_path

MAX_PIXELS = 160_000_000
SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm", ".ppm"}
)
SAMPLE = Path(__file__).parents[1] / "assets" / "astronaut.png"

_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM")
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601


class _Stored(NamedTuple):
    """A picture as its file holds it."""

    pixels: np.ndarray  # (H, W, C): grey or RGB, then alpha if C is even
    white: float  # the value of full brightness
    orientation: int  # the EXIF code; 1 is upright
    premultiplied: bool = False
    stretch: int = 1  # by which Pillow multiplied grey of under 8 bits
    frames: int = 1


class _Refusal(ValueError):
    """A file that is intact, but not one picture of an allowed size."""


def read_image(
    path: str | Path, *, grey: bool = False, dtype: torch.dtype = torch.float32
) -> Tensor:
    """Read a picture as a viewer shows it: (1 or 3, H, W), upright, in [0, 1].

    Integers are divided by the largest value of their bit depth. Floats and signed integers that
    leave [0, 1] are scaled into it. Transparent parts are white. `grey` turns colour into luma.

    >>> read_image(SAMPLE).shape, read_image(SAMPLE, grey=True).shape
    (torch.Size([3, 256, 256]), torch.Size([1, 256, 256]))
    """
    stored = _read(Path(path))
    stored = stored._replace(pixels=_upright(stored.pixels, stored.orientation))
    exact = np.float64 if dtype == torch.float64 or stored.pixels.itemsize > 2 else np.float32
    pixels = np.array(np.moveaxis(stored.pixels, -1, 0), dtype=exact, order="C")
    image = torch.from_numpy(pixels).div_(stored.white)
    if not image.isfinite().all():
        raise ValueError(f"{path} holds NaN or infinite pixels; replace them and save it again")
    image, alpha = (image, None) if len(image) % 2 else (image[:-1], image[-1].clamp(0, 1))
    low, high = min(image.min().item(), 0), max(image.max().item(), 1)
    if (low, high) != (0, 1):
        image = (image - low) / (high - low)
    if alpha is not None:
        image = (image if stored.premultiplied else image * alpha) + (1 - alpha)
    if grey and len(image) == 3:
        image = torch.tensordot(image.new_tensor(_LUMA), image, dims=1)[None]
    return image.clamp_(0, 1).to(dtype)


def read_stored_pixels(path: str | Path) -> tuple[np.ndarray, int]:
    """A picture's values, neither scaled nor turned, and its EXIF orientation.

    They are (H, W) if grey, else (H, W, C) with any alpha.
    """
    stored = _read(Path(path))
    if stored.frames > 1:
        raise ValueError(f"{path} is an animation; save its {stored.frames} frames one by one")
    pixels = stored.pixels[..., 0] if stored.pixels.shape[-1] == 1 else stored.pixels
    return pixels // stored.stretch if stored.stretch > 1 else pixels, stored.orientation


def write_png(path: str | Path, image: Tensor) -> None:
    """Write a real (H, W) or (1 or 3, H, W) picture as an 8-bit PNG, clipped to [0, 1]."""
    if image.is_complex():
        raise TypeError("a picture must be real; write its .abs() or .angle()")
    if image.ndim != 2 and not (image.ndim == 3 and len(image) in (1, 3)):
        raise ValueError(f"a picture is (H, W) or (1 or 3, H, W), not {tuple(image.shape)}")
    levels = image.detach().cpu().float().nan_to_num().clamp(0, 1).mul(255).round().byte()
    if levels.ndim == 3:
        levels = levels.permute(1, 2, 0).squeeze(2)
    with atomic_path(path) as partial:
        Image.fromarray(levels.numpy()).save(partial, format="PNG")


def _read(path: Path) -> _Stored:
    with path.open("rb") as file:
        mark = file.read(4)
    try:
        stored = _read_tiff(path) if mark in _TIFF_MARKS else _read_with_pillow(path)
    except _Refusal as refusal:
        raise ValueError(f"{path} {refusal}") from None
    except Image.DecompressionBombError:
        raise ValueError(f"{path} has more than {MAX_PIXELS:,} pixels; shrink it") from None
    except UnidentifiedImageError:
        what = "is not a PNG, JPEG, TIFF, BMP, GIF, WebP or PGM picture" if mark else "is empty"
        raise ValueError(f"{path} {what}") from None
    except Exception as error:  # each decoder has its own kinds, from SyntaxError to IndexError
        raise ValueError(f"{path} is damaged or cut short ({error})") from error
    return stored._replace(pixels=np.atleast_3d(stored.pixels))


def _read_with_pillow(path: Path) -> _Stored:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # MAX_PIXELS rules
        image = Image.open(path, formats=_PILLOW_FORMATS)
    with image:
        _check_size(image.height, image.width)
        image.load()
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        depth = _png_depth(path) if image.format == "PNG" else 8
        frames = getattr(image, "n_frames", 1) if image.format == "PNG" else 1
        if depth == 16:
            import imagecodecs

            return _Stored(
                imagecodecs.png_decode(path.read_bytes()), 65535, orientation, frames=frames
            )
        if image.mode.startswith("I") or image.mode == "F":
            return _Stored(np.array(image), 1 if image.mode == "F" else 65535, orientation)
        stretch = 255 // (2**depth - 1) if image.mode in ("1", "L") else 1
        return _Stored(_grey_or_rgb(image), 255, orientation, stretch=stretch, frames=frames)


def _png_depth(path: Path) -> int:
    with path.open("rb") as file:
        return file.read(25)[24]  # the header chunk comes first, so its fields have fixed places


def _grey_or_rgb(image: Image.Image) -> np.ndarray:
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    return np.array(image.convert(mode + "A" if image.has_transparency_data else mode))


def _read_tiff(path: Path) -> _Stored:
    import tifffile

    kinds = tifffile.PHOTOMETRIC
    with tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        _check_size(page.imagelength, page.imagewidth)
        frames = max(tiff.series[0].size // page.size, page.imagedepth)
        if frames > 1 or page.samplesperpixel > 4:
            count = frames if frames > 1 else page.samplesperpixel
            raise _Refusal(f"is a stack of {count} frames, not one picture; save one on its own")
        orientation = int(page.tags.valueof("Orientation", 1))
        if page.photometric not in (kinds.MINISBLACK, kinds.MINISWHITE, kinds.RGB, kinds.PALETTE):
            # CMYK or YCbCr. Pillow turns it upright, correctly only if it cannot map the file.
            with path.open("rb") as file, Image.open(file, formats=["TIFF"]) as image:
                return _Stored(_grey_or_rgb(image), 255, 1)
        pixels = page.asarray()
        if pixels.dtype.kind == "c":
            raise _Refusal("holds complex numbers; save their magnitude as the picture")
        if page.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        pixels = np.atleast_3d(pixels)
        if page.photometric == kinds.PALETTE and page.colormap is not None:
            white = 65535 if page.colormap.max() > 255 else 255
            return _Stored(page.colormap.T[pixels[..., 0]], white, orientation)
        white = 2**page.bitspersample - 1 if pixels.dtype.kind in "ub" else 1
        if page.photometric == kinds.MINISWHITE:
            pixels[..., 0] = white - pixels[..., 0]
        premultiplied = tifffile.EXTRASAMPLE.ASSOCALPHA in page.extrasamples
        has_alpha = premultiplied or tifffile.EXTRASAMPLE.UNASSALPHA in page.extrasamples
        if pixels.shape[-1] % 2 == 0 and not has_alpha:
            pixels = pixels[..., :-1]  # padding, which viewers leave out too
        return _Stored(pixels, white, orientation, premultiplied)


def _check_size(height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise _Refusal(f"is {width}×{height}, more than {MAX_PIXELS:,} pixels; shrink it")
    if height * width == 0:
        raise _Refusal("has no pixels")


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return pixels
