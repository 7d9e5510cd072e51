"""What lets a run resume: its optimiser's state, and a seed for each stage."""

import numpy as np
from torch import Tensor
from torch.optim import Optimizer

from relay_env.support.randomness import seed_generators


def reseed(seed: int, stage: int) -> None:
    """Seed the global generators, so that a stage does not depend on those before it."""
    seed_generators(int(np.random.SeedSequence([seed, stage]).generate_state(1)[0]))


def optimizer_tensors(optimizer: Optimizer) -> dict[str, Tensor]:
    """Adam's moments, under flat names."""
    state = optimizer.state_dict()["state"]
    return {f"optimizer.{i}.{name}": value for i in state for name, value in state[i].items()}


def restore_optimizer(optimizer: Optimizer, tensors: dict[str, Tensor]) -> None:
    state: dict[int, dict[str, Tensor]] = {}
    for name, tensor in tensors.items():
        if name.startswith("optimizer."):
            _, index, moment = name.split(".")
            state.setdefault(int(index), {})[moment] = tensor
    optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
