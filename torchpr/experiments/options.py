"""The `--out` helpers, at the address that the examples of 0.1 use."""

from torchpr.commands.output import add_output_options, tensorboard_command

__all__ = ["add_output_options", "tensorboard_command"]
