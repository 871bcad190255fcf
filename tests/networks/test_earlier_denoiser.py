"""What release 0.2 stored with its narrower denoiser loads, and gives what it gave."""

import copy

import pytest
import torch

import torchpr as pr
from torchpr.io.images import SAMPLE, read_image
from torchpr.weights import FOLDER

EARLIER = FOLDER / "denoiser-1.npz"
FACE = read_image(SAMPLE, grey=True)[0, 46:70, 96:120]
HOLOGRAMS = {"wavelength": 532e-9, "pixel": 2e-6, "distance": [5e-5, 1.2e-4, 3e-4]}
# |result| along the diagonal, at every sixth pixel, as release 0.2 computed it.
RESULTS = {
    "masks": [0.80766, 0.53183, 0.76794, 0.69907],
    "holograms": [0.90905, 0.8059, 0.88373, 0.83022],
}


def experiment(name):
    generator = torch.Generator().manual_seed(0)
    if name == "masks":
        op, x = pr.CodedDiffraction.random((24, 24), 4, kind="phase", generator=generator), FACE
    else:
        op, x = pr.Propagation((24, 24), **HOLOGRAMS), torch.polar(0.5 + FACE / 2, FACE.T)
    b = torch.poisson(30 * op(x) + 2 * (name == "masks"), generator) / 30
    return op, b, pr.pretrained(op, real=name == "masks")


def earlier_state(net):
    return net.state_dict() | pr.priors.Learned(weights=EARLIER).state_dict(prefix="denoiser.")


@pytest.mark.parametrize("name", RESULTS)
@torch.no_grad()
def test_a_state_dict_gives_its_result(name):
    _, b, net = experiment(name)
    expected = torch.tensor(RESULTS[name])
    assert (net(b).abs().diagonal()[::6] - expected).abs().max() > 2e-3
    net.load_state_dict(earlier_state(net))
    torch.testing.assert_close(net(b).abs().diagonal()[::6], expected, atol=2e-4, rtol=0)


def test_an_optimiser_that_was_made_before_loading_goes_on():
    def step(prior, optimizer):
        optimizer.zero_grad()
        (prior(FACE + 0.1 * FACE.T, 0.1) - FACE).square().mean().backward()
        optimizer.step()

    earlier, present = pr.priors.Learned(weights=EARLIER), pr.priors.Learned()
    first, second = (torch.optim.Adam(each.parameters(), 1e-4) for each in (earlier, present))
    step(earlier, first)
    present.load_state_dict(earlier.state_dict())
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    step(earlier, first)
    step(present, second)
    torch.testing.assert_close(present.state_dict(), earlier.state_dict())


def test_shapes_that_make_no_network_are_refused_and_change_no_size():
    prior, state = pr.priors.Learned(), pr.priors.Learned(weights=EARLIER).state_dict()
    state["network.unet.last.weight"] = torch.zeros(5, 7)
    with pytest.raises(RuntimeError, match="size mismatch"):
        prior.load_state_dict(state)
    assert prior.network.width == 32 and prior(FACE, 0.1).shape == FACE.shape
