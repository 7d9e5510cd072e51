"""What several test files need."""

from pathlib import Path

import numpy as np
import pytest

from relay_env import RelayVectorEnv, channel_views
from relay_env.channels import layout

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "tests" / "samples"


def standard_error(estimate):
    assert not estimate.unreliable, "an open interval would let any value pass"
    return (estimate.high - estimate.low) / 2 / 1.96


def first_valid(observation):
    return observation["action_mask"].argmax(axis=-1)


def random_valid(rng, observation):
    mask = observation["action_mask"]
    return ((1 + rng.random(mask.shape)) * mask).argmax(axis=-1)


def assert_same(first, second):
    assert first.keys() == second.keys()
    for key in first:
        np.testing.assert_array_equal(first[key], second[key], err_msg=key)


def seen_channels(rows, slots, seed=0, **fields):
    """The scheduler's MA and BC channels, each [slot, row, ...]."""
    env = RelayVectorEnv(rows, packet_symbols=1, **fields)
    observations = [env.reset(seed=seed)[0]]
    for _ in range(slots - 1):
        observations.append(env.step(first_valid(observations[-1]))[0])
    return [
        np.array(part)
        for part in zip(*(channel_views(o, env.config) for o in observations), strict=True)
    ]


def unpacked(config, channels):
    """Row 0 of a simulator's channel array, as complex MA [link, ...] and BC [link, user, ...]."""
    parts = (part[0].astype(float) for part in layout.views(config, channels))
    return [np.moveaxis(part[..., 0, :] + 1j * part[..., 1, :], -1, 0) for part in parts]


def assert_near(estimate, value, slack=0.0):
    """Within four standard errors, and a share `slack` for the value's own error."""
    assert abs(estimate.mean - value) <= 4 * standard_error(estimate) + slack * abs(value), (
        estimate,
        value,
    )


def long(*values):
    """One case of a test, for `make long`."""
    return pytest.param(*values, marks=pytest.mark.long)


def expects(*phrases):
    """The mark of a test that may cause warnings with these words. Any other warning fails it."""
    return pytest.mark.filterwarnings(*(f"ignore:(?s).*{phrase}" for phrase in phrases))
