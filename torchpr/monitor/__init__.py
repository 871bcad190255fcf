"""Watching a solve in TensorBoard."""

from torchpr.monitor.callback import TensorBoard

__all__ = ["TensorBoard"]
