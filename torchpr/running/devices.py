"""The device that a config names."""

import torch


def usable_device(name: str) -> torch.device:
    """The device of that name, or a ValueError if this machine cannot compute on it."""
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:  # by how torch was built
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device {name!r} cannot be used ({reason}); try cpu") from None
    return torch.device(name)
