"""The `instrument:` section of a config: one file for each kind of instrument."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from torchpr.experiment.instruments.base import InstrumentSettings, Setup, kind_in_any_case
from torchpr.experiment.instruments.bragg import BraggSettings
from torchpr.experiment.instruments.diffraction import DiffractionSettings
from torchpr.experiment.instruments.electrons import ElectronSettings
from torchpr.experiment.instruments.fourier_ptychography import FourierPtychographySettings
from torchpr.experiment.instruments.holography import HolographySettings
from torchpr.experiment.instruments.own import OwnInstrument
from torchpr.experiment.instruments.ptychography import PtychographySettings
from torchpr.experiment.instruments.values import Files
from torchpr.experiment.instruments.wavefront import WavefrontSettings

__all__ = ["AnyInstrument", "Files", "InstrumentSettings", "Setup"]

AnyInstrument = Annotated[
    HolographySettings
    | PtychographySettings
    | ElectronSettings
    | FourierPtychographySettings
    | DiffractionSettings
    | BraggSettings
    | WavefrontSettings
    | OwnInstrument,
    Field(discriminator="kind"),
    BeforeValidator(kind_in_any_case),
]
