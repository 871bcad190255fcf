"""Training crops and validation images.

Each crop depends only on the seed, the step and its place in the batch. That is why a resumed
run, or one with more workers or processes, sees the same data.
"""

import hashlib
import math

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import InterpolationMode, v2
from tqdm import tqdm

from torchpr.commands import image_sets
from torchpr.commands.image_sets import Note
from torchpr.commands.seeds import seed_for
from torchpr.commands.train.settings import DataSettings, TrainConfig

_CACHE_BYTES = 2**30  # images past this are read again each time


class Crops(Dataset[Tensor]):
    """Item k is this process's part of the batch for step k, (B, crop, crop).

    Attributes:
        validation: The images that were held out, each (H, W).
        fingerprint: Changes if any image does.
    """

    def __init__(self, config: TrainConfig, places: range, note: Note) -> None:
        self.settings, self.seed, self.places = config.data, config.training.seed, places
        self.images = _open(config.data, note)
        self.cache: dict[int, Tensor] = {}
        usable, self.fingerprint = self._survey(note)
        held = config.validation.images
        if len(usable) <= held:
            raise ValueError(
                f"{self.images.source} has {len(usable)} usable image(s), and validation.images "
                f"holds out {held}; add images or lower it"
            )
        chosen = [usable[k * len(usable) // held] for k in range(held)]
        self.training = sorted(set(usable) - set(chosen))
        learned = config.measurement.learn_masks  # such masks have the crop's size
        size = config.data.crop if learned else config.validation.size
        self.validation = [_shrink(self._read(position), size) for position in chosen]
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
        crops = []
        with torch.random.fork_rng(devices=[]):  # torchvision draws from the global stream
            for place in self.places:
                torch.default_generator.manual_seed(seed_for(self.seed, "crop", step, place))
                crops.append(self._draw())
        return torch.cat(crops)

    def _draw(self) -> Tensor:
        which, zoom, turn = torch.rand(3, dtype=torch.float64).tolist()
        image = self._read(self.training[int(which * len(self.training))])
        crop = self.settings.crop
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
        usable, small, digest, room = [], [], hashlib.sha256(), _CACHE_BYTES
        crop, names = self.settings.crop, self.images.names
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
            raise ValueError(f"every image in {self.images.source} is {problem}; lower data.crop")
        if small:
            note(f"Skipping images {problem}")
        return usable, digest.hexdigest()


def _open(settings: DataSettings, note: Note) -> image_sets.ImageSet:
    if settings.dataset is not None:
        return image_sets.dataset_images(settings.dataset, settings.folder, settings.options)
    if settings.folder is not None:
        return image_sets.folder_images(settings.folder, note)
    return image_sets.sample_images()


def _shrink(image: Tensor, size: int) -> Tensor:
    """The central square, reduced to at most `size`."""
    side = min(image.shape[1:])
    return _resize(v2.functional.center_crop(image, [side]), min(side, size))[0]


def _resize(square: Tensor, side: int) -> Tensor:
    return v2.functional.resize(square, [side, side], InterpolationMode.BICUBIC).clamp(0, 1)
