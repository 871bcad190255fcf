"""The tasks and the loop behind `torchpr train` and `torchpr evaluate`."""
