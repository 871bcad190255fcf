"""Measured frames to train on: one file, or a folder with an entry for each object."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset
from tqdm import tqdm

import torchpr as pr
from torchpr.experiment.frame_settings import FrameSettings
from torchpr.experiment.instruments import Files, InstrumentSettings, Setup
from torchpr.experiment.measured import MeasuredInstrument, require_same_geometry
from torchpr.experiment.simulation import fixed
from torchpr.io.frames import Frames
from torchpr.running.seeds import generator_for
from torchpr.training.data import CACHE_BYTES, hold_out
from torchpr.training.self_supervised import held_out_pixels
from torchpr.training.settings import TrainConfig, recordings_in


class Recordings(Dataset[Frames]):
    """Item k is this process's part of the batch for step k.

    Attributes:
        op: The instrument, which is the same for every recording.
        validation: The recordings that were held out. Of a single file, some pixels are.
        fingerprint: Changes if any recording does.
    """

    op: pr.Operator
    training: list[int]
    validation: list[Frames]
    fingerprint: str
    frames: FrameSettings
    instrument: InstrumentSettings
    folder: Path

    def __init__(self, config: TrainConfig, places: range) -> None:
        self.config, self.places = config, places
        folder = Path(config.data.frames or "").expanduser()
        self.paths = recordings_in(str(folder))
        if not self.paths:
            raise ValueError(
                "data.frames must be a file of frames, or a folder with one for each object; "
                + (
                    f"{folder} is empty"
                    if folder.is_dir()
                    else f"{folder} is no folder, nor a file"
                )
            )
        self.cache: dict[int, Frames] = {}
        assert config.instrument is not None
        self.frames, self.instrument = config.frames, config.instrument
        self.folder = Path()
        self.measured: tuple[Path, np.ndarray] | None = None
        if isinstance(config.instrument, MeasuredInstrument):
            found, files, fitted, entries = config.instrument.measured()
            self.frames, self.instrument = found.frames.signed(), found.instrument
            assert files.frames is not None
            self.folder, self.measured = files.folder, (files.frames, entries)
        reference = self.measured[0] if self.measured else self.paths[0]
        nominal = self._open(reference).op
        self.op = fixed(fitted if self.measured else nominal)
        self.fingerprint = self._survey(nominal, reference)
        if folder.is_file():
            self.training, self.validation = [0], [self._read(0)]
            self.cache[0] = _without_validation_pixels(self._read(0), config.training.held_out)
        else:
            chosen, self.training = hold_out(
                range(len(self.paths)), config, str(folder), "recording"
            )
            self.validation = [self._read(position) for position in chosen]

    def __getitem__(self, step: int) -> Frames:
        seed, count = self.config.training.seed, len(self.training)
        dice = (generator_for(seed, "recording", step, place) for place in self.places)
        items = [self._read(self.training[torch.randint(count, (), generator=g)]) for g in dice]
        return Frames(*map(torch.stack, zip(*items, strict=True)))

    def __getstate__(self) -> dict[str, Any]:
        """Without the operator, whose class a spawned worker may not be able to import."""
        return {name: value for name, value in vars(self).items() if name != "op"}

    def _open(self, path: Path) -> Setup:
        files = Files(path, self.folder)
        try:
            frames = self.frames.open(files, self.instrument.count(files), torch.float32)
            if self.measured:  # whose operator lacks any frames that were spoilt in its own file
                reference, entries = self.measured
                require_same_geometry(path, reference, self.frames.key)
                frames = frames.select(np.flatnonzero(np.isin(frames.entries, entries)))
            setup = self.instrument.binned(frames.binning).setup(self.frames.centred(frames), files)
        except ValueError as error:
            raise ValueError(f"data.frames: {path.name}: {error}") from None
        return setup

    def _read(self, position: int) -> Frames:
        if position in self.cache:
            return self.cache[position]
        return self._open(self.paths[position]).read()

    def _survey(self, nominal: pr.Operator, reference: Path) -> str:
        """Read everything once, so that a bad file stops the run now and not hours in."""
        digest, room = hashlib.sha256(), CACHE_BYTES
        for position, path in enumerate(tqdm(self.paths, "reading frames", delay=3, leave=False)):
            setup = self._open(path)
            if not _same(setup.op, nominal, probe=not self.measured):
                raise ValueError(
                    f"{path} gives another instrument than {reference.name}. All must share "
                    "one size of frame, one set of positions and one known probe"
                )
            frames = setup.read()
            for t in frames:
                digest.update(t.contiguous().numpy().data)
            if (room := room - sum(t.nbytes for t in frames)) >= 0:
                self.cache[position] = frames
        return digest.hexdigest()


def _same(one: pr.Operator, other: pr.Operator, *, probe: bool) -> bool:
    """Without `probe`, the two may have guessed it from their own frames."""
    pairs = zip(one.state_dict().items(), other.state_dict().values(), strict=True)
    return one.measurement_shape == other.measurement_shape and all(
        a.equal(b) for (name, a), b in pairs if probe or not name.startswith("probe")
    )


def _without_validation_pixels(frames: Frames, share: float) -> Frames:
    valid = frames.valid & ~held_out_pixels(frames.valid.shape, share, "validation", 0)
    return Frames(frames.intensity * valid, valid)
