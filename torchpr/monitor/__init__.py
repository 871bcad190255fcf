"""Watching a solve, or the training of a layer, in TensorBoard."""

from torchpr.monitor.callback import TensorBoard
from torchpr.monitor.layers import LayerCurves

__all__ = ["LayerCurves", "TensorBoard"]
