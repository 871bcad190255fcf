"""What the tests and the docstring examples share."""

import contextlib
import itertools
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchpr

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        help="run only the tests that are marked `device`, on this one: cuda, or "
        "'standin' for the one in tests/second_device.py",
    )


def pytest_collection_modifyitems(config, items):
    """Either the tests that need a second device run, or all the others."""
    wanted = config.getoption("--device") is not None
    chosen = [(item.get_closest_marker("device") is not None) == wanted for item in items]
    config.hook.pytest_deselected(items=[i for i, on in zip(items, chosen, strict=True) if not on])
    items[:] = itertools.compress(items, chosen)


@pytest.fixture(scope="session")
def device(request):
    """The accelerator that `--device` names."""
    import second_device

    name = request.config.getoption("--device")
    return second_device.register() if name == second_device.NAME else torch.device(name)


@pytest.fixture
def counted(device):
    """`with counted() as work:` counts launches, bytes and waits, which only the stand-in can."""
    import second_device

    if device.type != second_device.NAME:
        pytest.skip("only the stand-in counts its work")
    return second_device.counted


@pytest.fixture
def never_waiting(device):
    """A block in which the host must not wait for the device, as a CUDA graph demands."""
    import second_device

    @contextlib.contextmanager
    def on_the_stand_in():
        with second_device.counted() as work:
            yield
        assert not work.waits

    @contextlib.contextmanager
    def on_cuda():
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")

    return on_cuda if device.type == "cuda" else on_the_stand_in


@pytest.fixture
def mps(device):
    """The stand-in, with the limits of Apple's GPU."""
    import second_device

    if device.type != second_device.NAME:
        pytest.skip("only the stand-in can act as another device")
    with second_device.like_mps():
        yield device


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace.update(pr=torchpr, torch=torch)
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    """Find other people's data by name, or skip. TORCHPR_DATA names the folder that holds it."""
    beside = Path(__file__).resolve().parent.parent / "shared" / "data"
    folder = Path(os.environ.get("TORCHPR_DATA", beside))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not distributed with torchpr; put it in $TORCHPR_DATA")
        return folder / name

    return find
