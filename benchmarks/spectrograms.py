"""Spectrogram inversion beside torchaudio and librosa, on a folder of sounds.

Files whose names agree up to a hyphen are one group, such as one speaker. Scores are means over
a group's clips, and times are sums.
"""

import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import librosa
import numpy as np
import torch
import torchaudio
from measure import machine, options, peak_bytes, race, seconds, table
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchpr.audio import SpectrogramToWaveform
from torchpr.io import read_sound, sounds

N_FFT, HOP, CPU = 1024, 256, torch.device("cpu")
DEFAULT_MOMENTUM = 0.99  # of both peers
BEST_MOMENTUM = {32: 0.9, 100: 0.95}  # for these steps, by the part "tune" on the training clips


class Clip(NamedTuple):
    x: Tensor
    rate: int
    magnitude: Tensor


Groups = dict[str, list[Clip]]
Method = Callable[[Tensor, int], Tensor]  # from a spectrogram and a length to a waveform


def magnitude_of(x: Tensor) -> Tensor:
    return torch.stft(x, N_FFT, HOP, window=torch.hann_window(N_FFT), return_complex=True).abs()


def convergence(x: Tensor, magnitude: Tensor) -> float:
    return 20 * ((magnitude_of(x) - magnitude).norm() / magnitude.norm()).log10().item()


def ours(steps: int, power: float = 1, mel: Tensor | None = None) -> Method:
    layer = SpectrogramToWaveform(N_FFT, steps, hop_length=HOP, power=power, mel=mel)
    return lambda values, length: layer(values, length=length)


def by_torchaudio(steps: int, momentum: float) -> Method:
    def invert(magnitude: Tensor, length: int) -> Tensor:
        torch.manual_seed(0)
        settings = {"hop_length": HOP, "power": 1, "momentum": momentum, "length": length}
        return torchaudio.transforms.GriffinLim(N_FFT, steps, **settings)(magnitude)

    return invert


def by_librosa(steps: int, momentum: float) -> Method:
    settings = {"hop_length": HOP, "pad_mode": "reflect", "momentum": momentum, "random_state": 0}
    invert = partial(librosa.griffinlim, n_iter=steps, **settings)
    return lambda magnitude, length: torch.from_numpy(invert(magnitude.numpy(), length=length))


PEERS = {"torchaudio": by_torchaudio, "librosa": by_librosa}


def inverted(method: Method, clips: list[Clip]) -> list[Tensor]:
    return [method(clip.magnitude, len(clip.x)) for clip in clips]


def mean_convergence(found: list[Tensor], clips: list[Clip]) -> float:
    return statistics.mean(convergence(x, c.magnitude) for x, c in zip(found, clips, strict=True))


def score(method: Method, clips: list[Clip]) -> float:
    return mean_convergence(inverted(method, clips), clips)


def compare(methods: dict[str, Method], groups: Groups) -> None:
    rows = (
        [name, *(f"{score(method, clips):.1f}" for clips in groups.values())]
        for name, method in methods.items()
    )
    table(["Spectral convergence (dB)", *groups], rows)


def tune(groups: Groups) -> None:
    """The peers' one setting. They run the same algorithm, so one of them stands for both."""
    grid = [(steps, m) for steps in BEST_MOMENTUM for m in (0.85, 0.9, 0.93, 0.95, 0.97, 0.99)]
    compare({f"{steps} steps, momentum {m}": by_torchaudio(steps, m) for steps, m in grid}, groups)


def quality(groups: Groups) -> None:
    methods = {f"torchpr, {steps} steps": ours(steps) for steps in (0, 1, 5, 32, 100)}
    if args.weights:
        methods["torchpr, 5 trained steps"] = trained(args.weights)
    for name, peer in PEERS.items():
        for steps, best in BEST_MOMENTUM.items():
            for m in (DEFAULT_MOMENTUM, best):
                methods[f"{name}, {steps} steps, momentum {m}"] = peer(steps, m)
    compare(methods, groups)


def trained(weights: Path) -> Method:
    sys.path.append(str(Path(__file__).parents[1] / "examples"))
    from trained_inversion import Inversion

    model = Inversion()
    model.load_state_dict({name: torch.from_numpy(t) for name, t in np.load(weights).items()})
    return lambda magnitude, length: model(magnitude[None], length=length)[0]


def speed(groups: Groups) -> None:
    """We must reach the score of the better peer, and are timed against the faster one."""

    def row(steps: int, name: str, clips: list[Clip]) -> list[str]:
        methods = {peer: make(steps, BEST_MOMENTUM[steps]) for peer, make in PEERS.items()}
        goal = min(score(method, clips) for method in methods.values())
        fewest = next((k for k in range(steps) if score(ours(k), clips) <= goal), None)
        if fewest is None:
            return [name, str(steps), f"{goal:.1f}", "not reached"]
        methods["torchpr"] = ours(fewest)
        if args.weights and steps == 100 and score(trained(args.weights), clips) <= goal:
            methods["trained"] = trained(args.weights)
        jobs = {key: partial(inverted, method, clips) for key, method in methods.items()}
        times = {key: spent for key, (spent, _) in race(jobs, CPU, args.rounds).items()}
        ratio = min(times[peer] for peer in PEERS) / times["torchpr"]
        shown = [f"{1e3 * spent:.0f}" for spent in times.values()]
        shown += [""] * ("trained" not in times)
        return [name, str(steps), f"{goal:.1f}", str(fewest), f"{ratio:.1f}", *shown]

    header = ["Sound", "Peers' steps", "Their dB", "Our steps", "Times sooner"]
    header += [f"{name} (ms)" for name in (*PEERS, "torchpr", "5 trained steps")]
    table(header, (row(steps, *group) for steps in BEST_MOMENTUM for group in groups.items()))


def mel(groups: Groups) -> None:
    """80 bands up to 8 kHz. PESQ is a measure for speech, and means little for other sounds."""
    from pesq import NoUtterancesError, pesq

    def heard(clip: Clip, x: Tensor) -> float:
        both = [
            librosa.resample(t.numpy(), orig_sr=clip.rate, target_sr=16000) for t in (clip.x, x)
        ]
        try:
            return pesq(16000, *both, "wb")
        except NoUtterancesError:
            return float("nan")

    def methods(rate: int, power: int) -> tuple[Tensor, dict[str, Method]]:
        bank = torchaudio.functional.melscale_fbanks(
            N_FFT // 2 + 1, 0, 8000, 80, rate, "slaney", "slaney"
        )
        scale = {"f_max": 8000, "norm": "slaney", "mel_scale": "slaney", "driver": "gelsd"}
        least_squares = torchaudio.transforms.InverseMelScale(len(bank), 80, rate, **scale)
        nnls = partial(librosa.feature.inverse.mel_to_stft, sr=rate, n_fft=N_FFT, fmax=8000)
        second = {name: peer(100, DEFAULT_MOMENTUM) for name, peer in PEERS.items()}
        return bank, {
            "torchpr, 32 steps": ours(32, power, bank),
            "torchpr, 100 steps": ours(100, power, bank),
            "torchaudio, 100 steps": lambda t, n: second["torchaudio"](
                least_squares(t) ** (1 / power), n
            ),
            "librosa, 100 steps": lambda t, n: second["librosa"](
                torch.from_numpy(nnls(t.numpy(), power=power)), n
            ),
        }

    def rows(power: int) -> Iterator[list[str]]:
        scores, times = defaultdict(lambda: defaultdict(list)), defaultdict(float)
        for group, clips in groups.items():
            for clip in clips:
                bank, each = methods(clip.rate, power)
                for name, method in each.items():
                    job = partial(method, bank.T @ clip.magnitude**power, len(clip.x))
                    spent, x = seconds(job, CPU)
                    times[name] += spent
                    scores[name][group].append(heard(clip, x))
        for name, found in scores.items():
            means = (f"{statistics.fmean(values):.2f}" for values in found.values())
            yield [name, *means, f"{times[name]:.1f}"]

    by_librosa(1, DEFAULT_MOMENTUM)(torch.ones(N_FFT // 2 + 1, 9), 8 * HOP)  # it compiles first
    for power in args.powers:
        table([f"Wideband PESQ, power={power}", *groups, "Time (s)"], rows(power))


def spoilt(groups: Groups) -> None:
    """Spectrograms that no signal has. Each cell is ours, then torchaudio's at its best."""

    def noise(t: Tensor) -> Tensor:
        return torch.randn(t.shape, generator=torch.Generator().manual_seed(0))

    faults = {
        "Blur of 3×3": lambda t: avg_pool2d(t[None], 3, 1, 1)[0],
        "Blur over 7 frames": lambda t: avg_pool2d(t[None], (1, 7), 1, (0, 3))[0],
        "Blur over 9 bins": lambda t: avg_pool2d(t[None], (9, 1), 1, (4, 0))[0],
        "Random gains of 2.6 dB": lambda t: t * (0.3 * noise(t)).exp(),
        "Random gains of 8.7 dB": lambda t: t * noise(t).exp(),
        "Added noise": lambda t: (t + 0.3 * t.std() * noise(t)).abs(),
    }

    def cell(fault: Callable[[Tensor], Tensor], clips: list[Clip]) -> str:
        clips = [clip._replace(magnitude=fault(clip.magnitude)) for clip in clips]
        momenta = DEFAULT_MOMENTUM, BEST_MOMENTUM[32]
        theirs = min(score(by_torchaudio(32, m), clips) for m in momenta)
        return f"{score(ours(32), clips):.2f} / {theirs:.2f}"

    rows = ([name, *(cell(f, clips) for clips in groups.values())] for name, f in faults.items())
    table(["After 32 steps (dB)", *groups], rows)


def length(groups: Groups) -> None:
    """One minute and ten, of all the clips end to end and repeated."""
    clips = [clip for group in groups.values() for clip in group]
    sound, minute = torch.cat([clip.x for clip in clips]), (1 if args.quick else 60) * clips[0].rate

    def row(minutes: int) -> list[str]:
        x = sound.repeat(1 + minutes * minute // len(sound))[: minutes * minute]
        magnitude = magnitude_of(x)
        job = partial(ours(32), magnitude, len(x))
        spent, found = race({"": job}, CPU, args.rounds)[""]
        size, fit = peak_bytes(job, CPU) / 1e6, convergence(found, magnitude)
        return [str(minutes), f"{spent:.2f}", f"{size:.0f}", f"{fit:.1f}"]

    table(["Minutes", "32 steps (s)", "Peak memory (MB)", "dB"], map(row, (1, 10)))


def read_groups(folder: Path) -> Groups:
    groups = defaultdict(list)
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() in sounds.SUFFIXES:
            channels, rate = read_sound(path)
            x = channels.mean(0)[: rate // 2 if args.quick else None]
            groups[path.stem.split("-")[0]].append(Clip(x, rate, magnitude_of(x)))
    return groups


PARTS = {part.__name__: part for part in (quality, speed, mel, spoilt, length, tune)}

if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS)[:-1])
    parser.add_argument("--weights", type=Path, help="from examples/trained_inversion.py")
    parser.add_argument("--powers", nargs="+", type=int, default=[1, 2], help="of the mel bands")
    parser.add_argument("--rounds", type=int, default=3, help="of each timing")
    args = parser.parse_args()
    if args.device != CPU:
        parser.error("librosa runs on the CPU only, and so does this comparison")
    if not (groups := read_groups(args.folder)):
        parser.error(f"{args.folder} holds no sound files")
    print(machine(CPU), end="\n\n")
    with torch.no_grad():
        for name in args.parts:
            PARTS[name](groups)
