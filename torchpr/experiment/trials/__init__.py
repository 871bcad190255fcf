"""Finding from the frames what users get wrong most, and saying when the frames cannot tell."""

from torchpr.experiment.instruments import Files
from torchpr.experiment.instruments.electrons import ElectronSettings
from torchpr.experiment.instruments.scanning import ScanSettings
from torchpr.experiment.settings import ReconstructConfig
from torchpr.experiment.trials.aperture import find_padding
from torchpr.experiment.trials.beam import find_beam
from torchpr.experiment.trials.disc import find_disc
from torchpr.experiment.trials.focus import find_focus
from torchpr.experiment.trials.scan import find_scan
from torchpr.experiment.trials.search import report
from torchpr.io.frames import FrameStack
from torchpr.running.messages import log

__all__ = ["find_unknowns"]

_TWIN = "if both `axes` are reversed; then this is the twin image, which the data cannot tell"
_OF_THE_BEAM = {"regime", "centered", "center"}
_FINDABLE = {
    "ptychography": {*_OF_THE_BEAM, "axes", "rotation", "distance", "focus_distance", "defocus"},
    "electron_ptychography": {"centered", "center", "axes", "rotation", "defocus"},
    "fourier_ptychography": {"axes", "rotation", "defocus"},
    "diffraction": {"centered", "center"},
    "holography": {"distance"},
}


def find_unknowns(config: ReconstructConfig, frames: FrameStack, files: Files) -> ReconstructConfig:
    """The config with a value for each setting in its `find` list. Each is logged."""
    unknowns: set[str] = set(config.find)
    kind = config.instrument.kind
    if others := unknowns - (findable := _FINDABLE.get(kind, set())):
        raise ValueError(
            f"{', '.join(sorted(others))} cannot be `auto` for {kind}, where trials find: "
            f"{', '.join(sorted(findable)) or 'nothing'}"
        )
    if kind == "wavefront":
        return find_padding(config, frames, files)
    if unknowns:
        log.info("Found from the frames:")
    if unknowns & _OF_THE_BEAM:
        config = find_beam(config, frames, files, unknowns)
    if kind == "electron_ptychography":
        config = find_disc(config, frames)
    if "regime" in unknowns and getattr(config.instrument, "regime", None) == "near":
        unknowns.discard("defocus")
    if unknowns - _OF_THE_BEAM:
        centred = config.frames.centred(frames)
        if kind == "holography":
            found = find_focus(config.instrument, centred, files)
        else:
            found = find_scan(config.instrument, centred, files, unknowns)
        config = config.model_copy(update={"instrument": found})
        oriented = unknowns & {"axes", "rotation"}  # whose own lines name the twin
        if isinstance(found, ScanSettings) and "defocus" in unknowns and not oriented:
            report("", "or its negative", _TWIN)
    if isinstance(electrons := config.instrument, ElectronSettings) and electrons.probe is None:
        electrons = electrons.binned(frames.binning)
        scan = electrons.plausible_scan(frames.frame_shape, files, frames.entries)
        electrons.check_probe(scan.numpy())
    return config.model_copy(update={"find": []})
