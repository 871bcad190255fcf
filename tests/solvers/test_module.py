"""The layer is an ordinary module: it works with the rest of PyTorch's training tools."""

import copy
import shutil
import sys
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn
from torch._inductor.utils import run_and_get_code

import torchpr as pr

SHAPE = (8, 8)
MODES = ["unrolled", "checkpoint", "implicit"]


class Smoother(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.conv = nn.Conv2d(channels, channels, 3, padding=1)
        self.dtypes = set()

    def forward(self, image):
        change = self.conv(image)
        self.dtypes.add(change.dtype)
        return image.to(change.dtype) + 0.02 * change


def build(*, steps=3, prior=False, real=False, **options):
    """Optics and layer, the same at every call, with everything learnable that can be."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        op = pr.CodedDiffraction.random(SHAPE, 6, learn=True)
        denoiser = pr.priors.Denoiser(Smoother(1)) if prior else None
    if options.get("gradient") == "implicit":
        steps = 100
    else:
        options.setdefault("learn", True)
    return op, pr.AlternatingGradient(op, steps, prior=denoiser, real=real, **options)


def signals(real=False):
    x = torch.randn(4, *SHAPE, dtype=torch.complex64, generator=torch.Generator().manual_seed(1))
    return x.abs() if real else x


class Noise(nn.Module):
    """A fixed pattern of gains, so that no depth recovers x exactly and gradients stay large."""

    def forward(self, b):
        pattern = torch.arange(b.shape[-3:].numel(), device=b.device).square().sin()
        return b * (1 + 0.1 * pattern.view(b.shape[-3:]))


def pipeline(**options):
    op, layer = build(**options)
    return nn.Sequential(op, Noise(), layer)


class Camera(nn.Module):
    """The pipeline with its operator registered once: `functional_call` fails to restore the
    parameters of any module that is registered twice."""

    def __init__(self, **options):
        super().__init__()
        self.noise, self.layer = Noise(), build(**options)[1]

    def forward(self, x):
        return self.layer(self.noise(self.layer.op(x)))


def loss_of(x_hat, x):
    return pr.relative_error(x_hat, x, dim=(-2, -1)).square().mean()


def gradients(model, x, call=None):
    model.zero_grad()
    loss_of((call or model)(x), x).backward()
    return {name: p.grad.clone() for name, p in model.named_parameters()}


def assert_near(got, wanted, tolerance=1e-3):
    assert got.keys() == wanted.keys()
    for name, gradient in wanted.items():
        assert gradient.norm() > 0, name
        assert (got[name].cpu() - gradient).norm() <= tolerance * gradient.norm(), name


def test_sequential_recovers_its_input():
    op, layer = build(steps=60, learn=False)
    assert pr.relative_error(nn.Sequential(op, layer)(signals()), signals()).max() < 1e-5


def test_networks_on_both_sides_get_gradients():
    before, after = nn.Conv2d(1, 1, 1), nn.Conv2d(1, 2, 1)
    model = nn.Sequential(before, pipeline(real=True), after)
    output = model(signals(real=True)[:, None])
    assert output.shape == (4, 2, *SHAPE)
    output.square().mean().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


@pytest.mark.parametrize("gradient", MODES)
def test_adam_with_a_grad_scaler_lowers_the_loss(gradient):
    model, x = pipeline(gradient=gradient), signals()
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    scaler = torch.amp.GradScaler("cpu")
    losses = []
    for _ in range(5):
        optimizer.zero_grad()
        loss = loss_of(model(x), x)
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        losses.append(loss.item())
    assert scaler.get_scale() == 2**16  # no step was skipped for an overflow
    assert losses[-1] < 0.98 * losses[0]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("gradient", ["unrolled", "checkpoint"])
def test_autocast_lowers_the_prior_alone(gradient, real):
    model, x = pipeline(prior=True, real=real, gradient=gradient), signals(real)
    (net,) = (module for module in model.modules() if isinstance(module, Smoother))
    with torch.autocast("cpu", torch.bfloat16):
        x_hat = model(x)
    loss_of(x_hat, x).backward()
    got = {"net": torch.cat([p.grad.flatten() for p in net.parameters()])}
    assert net.dtypes == {torch.bfloat16}
    assert x_hat.dtype == x.dtype
    assert pr.relative_error(x_hat, model(x)).max() < 0.02
    gradients(model, x)
    assert_near(
        got, {"net": torch.cat([p.grad.flatten() for p in net.parameters()])}, tolerance=0.2
    )


@pytest.mark.parametrize("real", [False, True])
def test_autocast_leaves_a_matrix_in_full_precision(real):
    generator = torch.Generator().manual_seed(0)
    op = pr.GaussianMatrix(96, 12, real=real, generator=generator)
    x = torch.randn(3, 12, generator=generator)
    with torch.autocast("cpu", torch.bfloat16):
        x_hat = pr.AlternatingGradient(op, 60, real=real)(op(x))
    assert pr.relative_error(x_hat, x).max() < 1e-5


def functional_loss(model):
    return lambda parameters, x: loss_of(torch.func.functional_call(model, parameters, x), x)


@pytest.mark.parametrize("options", [{}, {"check": False, "start_steps": 12}])
def test_func_grad_equals_backward(options):
    model = Camera(prior=True, **options)
    got = torch.func.grad(functional_loss(model))(dict(model.named_parameters()), signals())
    assert_near(got, gradients(model, signals()))


@pytest.mark.parametrize("options", [{}, {"check": False, "start_steps": 12}])
def test_vmap_equals_a_batch(options):
    model = pipeline(**options)
    torch.testing.assert_close(torch.vmap(model)(signals()), model(signals()), atol=1e-4, rtol=1e-4)


def test_per_sample_gradients():
    model = Camera(check=False, start_steps=12)
    per_sample = torch.vmap(torch.func.grad(functional_loss(model)), in_dims=(None, 0))
    got = per_sample(dict(model.named_parameters()), signals())
    assert_near({name: g[2] for name, g in got.items()}, gradients(model, signals()[2]))


@pytest.fixture
def fresh_compiler():
    torch.compiler.reset()
    yield
    torch.compiler.reset()


@pytest.mark.skipif(torch.__version__ < "2.10", reason="its compiler cannot trace the layer")
@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_compiles_to_one_graph_with_the_same_gradients(fresh_compiler, monkeypatch):
    monkeypatch.setenv("TORCHPR_NATIVE", "0")  # so that the kernel's twin is compiled too
    # A convolution makes Inductor change the memory layout of other tensors too.
    model = pipeline(steps=2, prior=True)
    compiled = torch.compile(model, fullgraph=True)
    found, sources = run_and_get_code(gradients, model, signals(), compiled)
    assert_near(found, gradients(model, signals()))

    # A step is the balance, the masks, the weights and the move, around its two FFTs.
    (step,) = [text for text in sources if text.count("= torch.ops.aten._fft_c2c") == 2]
    assert 0 < step.count("async_compile.cpp_pybinding(") <= 4


@pytest.mark.parametrize("gradient", MODES)
def test_meta_device(gradient):
    """Meta tensors have no values, so this also shows that no step needs to read one."""
    op = pr.CodedDiffraction.random(SHAPE, learn=True).to("meta")
    layer = pr.AlternatingGradient(op, 2, gradient=gradient, start_steps=2)
    x_hat = layer(op(signals().to("meta")))
    assert (x_hat.shape, x_hat.dtype, x_hat.device.type) == ((4, *SHAPE), torch.complex64, "meta")
    x_hat.abs().sum().backward()
    assert all(p.grad.is_meta for p in layer.parameters())


def test_built_on_meta_then_loaded():
    model = pipeline(prior=True)
    with torch.device("meta"):
        empty = pipeline(prior=True)
    empty.to_empty(device="cpu").load_state_dict(model.state_dict())
    torch.testing.assert_close(empty(signals()), model(signals()))


def test_a_copy_made_in_training_is_independent():
    model = pipeline(prior=True)
    wanted = gradients(model, signals())
    twin = copy.deepcopy(model)
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    assert_near(gradients(twin.eval(), signals()), wanted)


def distributed_model(gradient):
    return pipeline(gradient=gradient, prior=gradient != "implicit")


def train_half(rank, folder):
    torch.set_num_threads(1)
    store = distributed.FileStore(str(folder / "store"), 2)
    distributed.init_process_group(
        "gloo", store=store, rank=rank, world_size=2, timeout=timedelta(minutes=5)
    )
    results = {}
    for gradient in MODES:
        model = distributed_model(gradient)
        wrapped = nn.parallel.DistributedDataParallel(model)
        for _ in range(2):  # an unused parameter fails only in the second iteration
            results[gradient] = gradients(model, signals().chunk(2)[rank], wrapped)
    torch.save(results, folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.skipif(not distributed.is_available(), reason="needs torch.distributed")
def test_two_processes_get_the_gradients_of_one(tmp_path, monkeypatch):
    if loopback := {"linux": "lo", "darwin": "lo0"}.get(sys.platform):
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", loopback)
    torch.multiprocessing.spawn(train_half, args=(tmp_path,), nprocs=2)
    for gradient in MODES:
        wanted = gradients(distributed_model(gradient), signals())
        for rank in range(2):
            assert_near(torch.load(tmp_path / f"{rank}.pt", weights_only=True)[gradient], wanted)
