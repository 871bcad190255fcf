"""`torchpr reconstruct`: measured frames and an instrument's config in, amplitude and phase out."""

from torchpr.commands.reconstruct.command import add_arguments, run

__all__ = ["add_arguments", "run"]
