"""Watching a solve in TensorBoard."""
