"""The `instrument:` section of a config: one file for each kind of instrument."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from torchpr.commands.instruments.base import Experiment, InstrumentSettings, kind_in_any_case
from torchpr.commands.instruments.diffraction import DiffractionSettings
from torchpr.commands.instruments.fourier_ptychography import FourierPtychographySettings
from torchpr.commands.instruments.holography import HolographySettings
from torchpr.commands.instruments.ptychography import PtychographySettings
from torchpr.commands.instruments.values import Files
from torchpr.commands.instruments.wavefront import WavefrontSettings

__all__ = ["AnyInstrument", "Experiment", "Files", "InstrumentSettings"]

AnyInstrument = Annotated[
    HolographySettings
    | PtychographySettings
    | FourierPtychographySettings
    | DiffractionSettings
    | WavefrontSettings,
    Field(discriminator="kind"),
    BeforeValidator(kind_in_any_case),
]
