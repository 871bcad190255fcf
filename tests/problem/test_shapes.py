"""Batch shapes join as in PyTorch."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpr.tensors import joint_shape


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.lists(st.integers(0, 3), max_size=3), min_size=1, max_size=3))
def test_shapes_broadcast_as_in_pytorch(shapes):
    try:
        expected = torch.broadcast_shapes(*shapes)
    except RuntimeError:
        with pytest.raises(RuntimeError, match="do not broadcast"):
            joint_shape(*shapes)
    else:
        assert joint_shape(*shapes) == expected
