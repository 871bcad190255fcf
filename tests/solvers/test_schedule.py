"""A layer works out its steps' constants ahead. They must follow whatever changes in between."""

import pytest
import torch
from torch.testing import assert_close

import torchpr as pr

EDITS = {
    "omega": lambda problem, state: state._replace(omega=0.8 * state.omega),
    "coupling": lambda problem, state: state._replace(coupling=1.5 * state.coupling),
    "balance": lambda problem, state: state._replace(balance=0.0),
    "real": lambda problem, state: state._replace(x=state.x.real),
    "omega in place": lambda problem, state: (state.omega.mul_(0.8), state)[1],
    "b in place": lambda problem, state: (problem.b.mul_(1.2), state)[1],
}


class Edited(pr.AlternatingGradient):
    def __init__(self, op, edit):
        super().__init__(op, 2, check=False)
        self.edit = EDITS[edit]

    def step(self, problem, state, index):
        return super().step(problem, self.edit(problem, state), index)


class WrittenOut(Edited):
    """The same layer from the docs' formula, with nothing worked out ahead."""

    def step(self, problem, state, index):
        state = self.edit(problem, state)
        c = (problem.energy(state.y) / problem.energy(state.x + 0j)) ** state.balance
        x, y = state.y / c, c * state.x + 0j
        slope = problem.precondition(problem.gradient(y)) / state.coupling + x - y
        return state._replace(x=x - (state.omega if index else 1) * slope, y=y)


def case(device="cpu"):
    op = pr.CodedDiffraction.random((8, 6), num_masks=6)
    x, error = torch.randn(2, 3, 8, 6, dtype=torch.complex64)
    start = x + torch.tensor([0, 0.3, 0.02]).view(3, 1, 1) * error
    b = op(x)
    return op.to(device), b.to(device), start.to(device)


def assert_follows(edit, device):
    op, b, start = case(device)
    found, expected = (kind(op, edit)(b, x0=start) for kind in (Edited, WrittenOut))
    assert_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("edit", EDITS)
def test_a_subclass_may_edit_the_state(edit):
    assert_follows(edit, "cpu")


@pytest.mark.device
@pytest.mark.parametrize("edit", EDITS)
def test_so_it_may_on_a_device(edit, device):
    assert_follows(edit, device)


@pytest.fixture
def compiled():
    if torch.__version__ < "2.10":
        pytest.skip("its compiler cannot trace the layer")
    yield lambda function: torch.compile(function, backend="eager", fullgraph=True)
    torch.compiler.reset()


def test_so_may_a_compiled_subclass(compiled):
    op, b, start = case()
    layer = compiled(Edited(op, "omega"))
    assert_close(layer(b, x0=start), WrittenOut(op, "omega")(b, x0=start), rtol=0, atol=1e-4)


def test_a_compiled_step_goes_on_when_items_have_left(compiled):
    op, b, start = case()
    layer = pr.AlternatingGradient(op)
    problem, x = layer.prepare(b, x0=start)
    state = layer.begin(problem, x)
    rest, x = layer.prepare(b[1:], x0=start[1:])
    stale = layer.begin(rest, x)._replace(schedule=state.schedule)
    step = compiled(layer.step)
    assert_close(step(rest, stale, 1).x, layer.step(problem, state, 1).x[1:], rtol=0, atol=1e-4)
