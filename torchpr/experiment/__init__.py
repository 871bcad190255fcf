"""From a file and a config to an operator, its frames and their reconstruction."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchpr.operators.base import Operator

if TYPE_CHECKING:
    from torchpr.experiment.experiment import Experiment


def load(
    file: str | PathLike[str],
    config: str | PathLike[str] | Mapping[str, Any] | None = None,
    *,
    op: Operator | None = None,
) -> "Experiment":
    """Open a file of frames together with its instrument, as `torchpr reconstruct` does.

    A CXI, NeXus or PtyLab file gives its own geometry. What neither the file nor the config says,
    and any setting that is `auto`, is found from the frames. Nothing is printed or written: the
    findings go to the logger "torchpr", at the level INFO.

    Args:
        file: The frames: a file, or a folder of images.
        config: A YAML file, the name of a shipped config, or the same settings as a dict. The
            files that a dict names are relative to the current folder.
        op: Your own operator, in place of the config's `instrument`.

    Example:
        >>> import numpy, pathlib, tempfile
        >>> op = pr.CodedDiffraction.random((16, 16), 6)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder) / "frames.npy"
        ...     numpy.save(file, op(torch.randn(16, 16, dtype=torch.complex64)))
        ...     experiment = pr.load(file, op=op)
        ...     b, valid = experiment.read()
        ...     result = experiment.reconstruct()
        >>> b.shape, result.status
        (torch.Size([6, 16, 16]), 'converged')
    """
    # The readers need h5py, pydantic and more, which `import torchpr` must not load.
    from torchpr.experiment.experiment import Experiment
    from torchpr.experiment.loading import open_experiment

    return Experiment(*open_experiment(Path(file).expanduser(), config, op=op))
