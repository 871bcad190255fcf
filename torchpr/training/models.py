"""The network of a run: one of our designs, or the user's own by import path."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor, nn

import torchpr as pr
from torchpr.networks.designs import build, randomize
from torchpr.running.imports import call
from torchpr.running.seeds import seed_for, seeded_with
from torchpr.training.settings import TrainConfig


def new_network(config: TrainConfig, op: pr.Operator, generator: torch.Generator) -> nn.Module:
    """The network with the weights that training starts from."""
    model = config.model
    if not model.own:
        options = {} if config.real else {"real": False}
        network = build(op, model.description(), check=False, **options)
        randomize(network, generator)
        return network
    with seeded(torch.device("cpu"), config.training.seed, "model"):
        network = call(model.design, op, **model.options)
    if not isinstance(network, nn.Module) or not any(p.requires_grad for p in network.parameters()):
        raise ValueError(f"model.design: {model.design} must return a module with parameters")
    return network


def stored_tensors(network: nn.Module, op: pr.Operator) -> dict[str, Tensor]:
    """What a network has learned, running statistics included, without its operator's tensors."""
    optics = {id(t) for t in (*op.parameters(), *op.buffers())}
    once = {name for name, _ in (*network.named_parameters(), *network.named_buffers())}
    state = network.state_dict(keep_vars=True)
    return {name: t for name, t in state.items() if name in once and id(t) not in optics}


def seeded(device: torch.device, *purpose: object) -> AbstractContextManager[None]:
    """A global random stream of its own for the user's code, such as dropout."""
    return seeded_with(seed_for(*purpose), device)
