"""The commands of `torchpr`, and the configs they read."""
