"""Training crops and validation images.

Each crop depends only on the seed, the step and its place in the batch. That is why a resumed
run, or one with more workers or processes, sees the same data.
"""

import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import InterpolationMode, v2
from tqdm import tqdm

from torchpr.experiment.simulation import fit
from torchpr.running.seeds import generator_for, seed_for
from torchpr.training import image_sets
from torchpr.training.image_sets import Note
from torchpr.training.settings import DataSettings, TrainConfig

CACHE_BYTES = 2**30  # images past this are read again each time


class Crops(Dataset[Tensor]):
    """Item k is this process's part of the batch for step k, (B, H, W).

    Attributes:
        validation: The objects that were held out, each (H, W).
        fingerprint: Changes if any image does.
    """

    def __init__(
        self, config: TrainConfig, places: range, note: Note, shape: Sequence[int] | None = None
    ) -> None:
        self.config, self.settings, self.places = config, config.data, places
        rows, columns = self.shape = torch.Size(shape or 2 * [config.data.crop])
        self.side = max(rows, columns)
        self.images = _open(config.data, note)
        self.cache: dict[int, Tensor] = {}
        usable, self.fingerprint = self._survey(note)
        chosen, self.training = hold_out(usable, config, self.images.source, "usable image")
        self.validation = [self._held_out(position, k) for k, position in enumerate(chosen)]
        jitter = config.data.jitter
        self.augment = v2.Compose(
            [
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.RandomInvert(config.data.invert),
                v2.ColorJitter(brightness=jitter, contrast=jitter),
            ]
        )

    def __getitem__(self, step: int) -> Tensor:
        objects, seed = [], self.config.training.seed
        with torch.random.fork_rng(devices=[]):  # torchvision draws from the global stream
            for place in self.places:
                torch.default_generator.manual_seed(seed_for(seed, "crop", step, place))
                picture = self._draw()[0, : self.shape[0], : self.shape[1]]
                turn = step * self.config.training.batch + place
                objects.append(self.config.compose(picture, torch.default_generator, turn))
        return torch.stack(objects)

    def _held_out(self, position: int, turn: int) -> Tensor:
        """The image's central square; or its centre in the operator's shape, if that is fixed."""
        image = self._read(position)[0]
        side = min(*image.shape, self.config.validation.size)
        picture = fit(image, (side, side) if self.config.fresh_masks else self.shape)
        return self.config.compose(picture, generator_for("validation object", turn), turn)

    def _draw(self) -> Tensor:
        which, zoom, turn = torch.rand(3, dtype=torch.float64).tolist()
        image = self._read(self.training[int(which * len(self.training))])
        crop = self.side
        side = min(round(crop / self.settings.min_zoom**zoom), *image.shape[1:])
        piece = _resize(v2.RandomCrop(side)(image), crop)
        piece = self.augment(piece.mT if turn < 0.5 else piece)
        dark, strength = torch.rand(2).tolist()
        if dark < self.settings.darken and (peak := piece.max().item()) > 0:
            # Only the highlights stay: bright spots on black, which photographs seldom show.
            piece = v2.functional.adjust_gamma(piece / peak, 2 * 5**strength, gain=peak)
        return piece

    def _read(self, position: int) -> Tensor:
        return self.cache[position] if position in self.cache else self.images.read(position)

    def _survey(self, note: Note) -> tuple[list[int], str]:
        """Read every image once, so that a bad one stops the run now and not hours in."""
        usable, small, digest, room = [], [], hashlib.sha256(), CACHE_BYTES
        crop, names = self.side, self.images.names
        for position, name in enumerate(tqdm(names, "reading images", delay=3, leave=False)):
            try:
                image = self.images.read(position)
            except ValueError as error:
                raise ValueError(f"{error}; repair it or take it out of the folder") from error
            if min(image.shape[1:]) < crop:
                small.append(f"{name} ({image.shape[2]}x{image.shape[1]})")
                continue
            usable.append(position)
            digest.update(image.mul(255).round().byte().contiguous().numpy().data)
            if (room := room - math.prod(image.shape) * image.element_size()) >= 0:
                self.cache[position] = image
        problem = f"smaller than the {crop}x{crop} crop: {image_sets.listing(small)}"
        if small and not usable:
            fix = "set data.folder to larger ones" if self.config.instrument else "lower data.crop"
            raise ValueError(f"every image in {self.images.source} is {problem}; {fix}")
        if small:
            note(f"Skipping images {problem}")
        return usable, digest.hexdigest()


def hold_out(
    positions: Sequence[int], config: TrainConfig, source: str, noun: str
) -> tuple[list[int], list[int]]:
    """Those to validate on, evenly spaced, and the rest."""
    held = config.validation.images
    if len(positions) <= held:
        raise ValueError(
            f"{source} has {len(positions)} {noun}(s), and validation.images holds out {held}; "
            "add some or lower it"
        )
    chosen = [positions[k * len(positions) // held] for k in range(held)]
    return chosen, sorted(set(positions) - set(chosen))


def _open(settings: DataSettings, note: Note) -> image_sets.ImageSet:
    if settings.dataset is not None:
        return image_sets.dataset_images(settings.dataset, settings.folder, settings.options)
    if settings.folder is not None:
        return image_sets.folder_images(settings.folder, note)
    return image_sets.sample_images()


def _resize(square: Tensor, side: int) -> Tensor:
    return v2.functional.resize(square, [side, side], InterpolationMode.BICUBIC).clamp(0, 1)
