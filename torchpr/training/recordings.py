"""Measured frames to train on: a folder with a file, or a folder of images, for each object."""

import hashlib
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset
from tqdm import tqdm

import torchpr as pr
from torchpr.experiment.instruments import Files, Setup
from torchpr.experiment.simulation import fixed
from torchpr.io.frames import Frames
from torchpr.running.seeds import generator_for
from torchpr.training.data import CACHE_BYTES, hold_out
from torchpr.training.settings import TrainConfig


class Recordings(Dataset[Frames]):
    """Item k is this process's part of the batch for step k.

    Attributes:
        op: The instrument, which is the same for every recording.
        validation: The recordings that were held out.
        fingerprint: Changes if any recording does.
    """

    def __init__(self, config: TrainConfig, places: range) -> None:
        self.config, self.places = config, places
        folder = Path(config.data.frames or "").expanduser()
        self.paths = sorted(folder.glob("[!.]*")) if folder.is_dir() else []
        if not self.paths:
            raise ValueError(
                f"data.frames must be a folder with one file of frames for each object; {folder} "
                + ("is empty" if folder.is_dir() else "is no folder")
            )
        self.cache: dict[int, Frames] = {}
        self.op = fixed(self._open(0).op)
        self.fingerprint = self._survey()
        chosen, self.training = hold_out(range(len(self.paths)), config, str(folder), "recording")
        self.validation = [self._read(position) for position in chosen]

    def __getitem__(self, step: int) -> Frames:
        seed, count = self.config.training.seed, len(self.training)
        dice = (generator_for(seed, "recording", step, place) for place in self.places)
        items = [self._read(self.training[torch.randint(count, (), generator=g)]) for g in dice]
        return Frames(*map(torch.stack, zip(*items, strict=True)))

    def __getstate__(self) -> dict[str, Any]:
        """Without the operator, whose class a spawned worker may not be able to import."""
        return {name: value for name, value in vars(self).items() if name != "op"}

    def _open(self, position: int) -> Setup:
        instrument, files = self.config.instrument, Files(self.paths[position], Path())
        assert instrument is not None
        try:
            frames = self.config.frames.open(files, instrument.count(files), torch.float32)
            binned = instrument.binned(frames.binning)
            setup = binned.setup(self.config.frames.centred(frames), files)
        except ValueError as error:
            raise ValueError(f"data.frames: {self.paths[position].name}: {error}") from None
        made = setup.op.measurement_shape
        if frames.frame_shape != made[-2:] or frames.shape.numel() != made.numel():
            raise ValueError(
                f"{self.paths[position]} has frames of {tuple(frames.shape)}, and the instrument "
                f"makes {tuple(made)}"
            )
        return setup

    def _read(self, position: int) -> Frames:
        return self.cache[position] if position in self.cache else self._open(position).read()

    def _survey(self) -> str:
        """Read everything once, so that a bad file stops the run now and not hours in."""
        digest, room = hashlib.sha256(), CACHE_BYTES
        for position, path in enumerate(tqdm(self.paths, "reading frames", delay=3, leave=False)):
            setup = self._open(position)
            if not _same(setup.op, self.op):
                raise ValueError(
                    f"{path} gives another instrument than {self.paths[0].name}. All must share "
                    "one size of frame, one set of positions and one known probe"
                )
            frames = setup.read()
            for t in frames:
                digest.update(t.contiguous().numpy().data)
            if (room := room - sum(t.nbytes for t in frames)) >= 0:
                self.cache[position] = frames
        return digest.hexdigest()


def _same(one: pr.Operator, other: pr.Operator) -> bool:
    pairs = zip(one.state_dict().values(), other.state_dict().values(), strict=True)
    return one.measurement_shape == other.measurement_shape and all(a.equal(b) for a, b in pairs)
