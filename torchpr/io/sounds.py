"""Sound files in and out, by soundfile."""

import io
import re
import warnings
from pathlib import Path

import torch
from torch import Tensor

from torchpr.io.atomic import atomic_path
from torchpr.limits import require_memory
from torchpr.tensors import as_count, as_tensor

# The last four cannot be read, but deserve the advice that a sound gets.
SUFFIXES = frozenset(
    {".wav", ".wave", ".w64", ".rf64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff"}
    | {".aifc", ".au", ".caf", ".sph", ".m4a", ".aac", ".wma", ".webm"}
)
# What libsndfile notes of a cut file: WAV, AIFF, AU and Wave64; RF64; Ogg.
_CUT_SHORT = re.compile(
    r"(data|SSND|Data Size|riff) +: \d+ \(should be|from 'ds64' chunk|lacks an end-of-stream"
)
_MOST = 0.99  # of the samples that a header promises: that of an MP3 may be an estimate


def read_sound(path: str | Path) -> tuple[Tensor, int]:
    """Read a WAV, FLAC, Ogg, MP3 or AIFF file as (channels, samples), and its sample rate.

    Integer samples are scaled into [−1, 1].

    >>> path = getfixture("tmp_path") / "tone.wav"
    >>> write_wav(path, torch.sin(0.1 * torch.arange(800)), 8000)
    >>> sound, sample_rate = read_sound(path)
    >>> sound.shape, sample_rate
    (torch.Size([1, 800]), 8000)
    """
    import soundfile  # it loads libsndfile, which those who read no sound should not need

    path = Path(path).expanduser()
    try:
        with path.open("rb") as stream, soundfile.SoundFile(stream) as file:
            size = 2 * 4 * file.frames * file.channels
            require_memory(size, f"Reading {path}", "Cut it into shorter files.", "cpu")
            samples, sample_rate = file.read(dtype="float32", always_2d=True), file.samplerate
            if _CUT_SHORT.search(file.extra_info) or len(samples) < _MOST * file.frames:
                message = f"{path} ends before it should, after {len(samples) / sample_rate:.1f} s"
                warnings.warn(f"{message}; it may be a cut copy", stacklevel=2)
    except (soundfile.LibsndfileError, TypeError) as error:  # the second is for a .raw file
        cause = (
            getattr(error, "error_string", "it has no header").rstrip(".").removeprefix("Error : ")
        )
        raise ValueError(
            f"cannot read {path} as a sound ({cause}); if it is not cut or damaged, save it as "
            "WAV, FLAC, Ogg, MP3 or AIFF"
        ) from None
    sound = torch.from_numpy(samples).T.contiguous()
    if not sound.numel():
        raise ValueError(f"{path} holds no samples")
    if not sound.isfinite().all():
        raise ValueError(f"{path} holds NaN or infinite samples; replace them")
    return sound, sample_rate


def write_wav(path: str | Path, sound: Tensor, sample_rate: int) -> None:
    """Write (samples,) or (channels, samples) atomically, as 32-bit floats, which do not clip."""
    import soundfile

    sound, sample_rate = as_tensor(sound, "sound"), as_count(sample_rate, "sample_rate")
    channels = torch.atleast_2d(sound)
    if not sound.is_floating_point() or channels.ndim > 2 or not 0 < len(channels) <= 256:
        raise ValueError(
            "sound must be real floats of (samples,) or (channels, samples), with at most 256 "
            f"channels, not {sound.dtype} of shape {tuple(sound.shape)}."
        )
    encoded = io.BytesIO()  # libsndfile would hide the cause of a failed write
    soundfile.write(
        encoded, channels.T.float().numpy(force=True), sample_rate, "FLOAT", format="WAV"
    )
    with atomic_path(Path(path).expanduser()) as partial:
        partial.write_bytes(encoded.getbuffer())
