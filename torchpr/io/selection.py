"""Which frames of a file are kept, and which of the instrument's exposures each one is."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchpr.io.formats.stored import Refusal

RANGE = re.compile(r"(-?\d+)?:(-?\d+)?(?::([1-9]\d*))?")


def as_subset(subset: slice | str | Sequence[int] | None) -> slice | Sequence[int] | None:
    """With a text such as "0:100" turned into its slice."""
    if not isinstance(subset, str):
        return subset
    if not (match := RANGE.fullmatch(subset)):
        raise ValueError(f"`subset` must be start:stop:step, as in 0:100 or ::4, not {subset!r}.")
    return slice(*(int(n) if n else None for n in match.groups()))


@dataclass(frozen=True)
class Selection:
    """The options `subset` and `skip`, for an instrument that took `count` frames.

    A file may hold more frames than that, such as test shots, or fewer, if the scan was aborted.
    Only the user knows which are extra or lacking, and says so with these options.
    """

    subset: slice | Sequence[int] | None
    skip: Sequence[int]
    count: int | None

    def accepts(self, total: int) -> bool:
        """Whether each frame that is kept of a file of `total` has a known exposure."""
        if self.count is None or self.count == total:
            return True
        if total < self.count:
            return self._ends_within(total)
        picked = self._picked(total)
        return self.count in (len(picked), len(picked) - np.isin(picked, self.skip).sum())

    def advice(self, total: int) -> str:
        """How to make a file of `total` frames acceptable."""
        assert self.count is not None
        if total < self.count:
            return f"If the scan ended early, set `subset` to 0:{total}."
        return (
            f"Name the {total - self.count} extra in `skip`, or pick {self.count} with `subset`, "
            f"as in 0:{self.count}."
        )

    def require_present(self, total: int, lacking: str) -> None:
        """Refuse if frames past the first `total` are wanted. `lacking` says why they are not."""
        if self.count != total and not self._ends_within(total):
            raise Refusal(f"{lacking} Set `subset` to 0:{total} for the frames that are there.")

    def numbers_and_entries(self, total: int) -> tuple[np.ndarray, np.ndarray]:
        """The place of each kept frame in the file, and among the instrument's exposures."""
        picked = self._picked(total)
        in_range = picked.dtype.kind in "iu" and ((picked >= 0) & (picked < total)).all()
        if picked.ndim != 1 or not picked.size or not in_range:
            raise ValueError(
                f"`subset` must pick some of the frames 0 to {total - 1}, not {self.subset}."
            )
        kept = ~np.isin(picked, self.skip)
        if not kept.any() or not all(0 <= number < total for number in self.skip):
            raise ValueError(
                f"`skip` must name some of the frames 0 to {total - 1}, not {self.skip}."
            )
        numbers = picked[kept].astype(np.int64)
        if self.count is None or total <= self.count:
            return numbers, numbers
        return numbers, np.flatnonzero(kept) if len(picked) == self.count else np.arange(self.count)

    def warn_if_short(self, total: int, path: object) -> None:
        """A `subset` that was set for a quick look must not hide that frames are lacking."""
        if self.count is not None and len(self._picked(total)) < total < self.count:
            warnings.warn(
                f"The instrument takes {self.count} frames, but {path} holds {total}. They are "
                "taken to be its first, which is wrong if a frame was dropped on the way.",
                stacklevel=3,
            )

    def _picked(self, total: int) -> np.ndarray:
        if self.subset is None or isinstance(self.subset, slice):
            return np.arange(*(self.subset or slice(None)).indices(total))
        return np.atleast_1d(self.subset)

    def _ends_within(self, total: int) -> bool:
        """Whether `subset` means the same frames in any file of `total` or more."""
        if isinstance(self.subset, slice):
            start, stop = self.subset.start or 0, self.subset.stop
            return stop is not None and 0 <= start < stop <= total
        return self.subset is not None and bool((self._picked(total) < total).all())
