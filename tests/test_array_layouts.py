"""Every public entry gives the same for the same values, however they lie in memory."""

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
from relay_env import CompactView, scenario
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.simulator import Simulator
from tests.helpers import random_valid


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "every second row": lambda a: a.repeat(2, axis=0)[::2],
    "every second column": lambda a: a.repeat(2, axis=-1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "Fortran order": np.asfortranarray,
    "float64": lambda a: a.astype(float),
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "read-only": read_only,
}
ENTRIES = {
    "MWMaxLinkDelay-v0": [baselines.MWMaxLink, baselines.TWMaxLink, baselines.Optimal],
    "MWMaxLinkDeadline-v0": [baselines.Backpressure, baselines.BufferState, baselines.Greedy],
    "MWMaxLinkTraffic-v0": [baselines.MaxWeight, baselines.LinkBackpressure],
}


def played(env_id, observation):
    envs, rng = gym.make_vec(env_id, 16, observation=observation), np.random.default_rng(0)
    batch, _ = envs.reset(seed=0)
    for _ in range(8):
        batch = envs.step(random_valid(rng, batch))[0]
    return batch


@pytest.mark.parametrize("env_id", ENTRIES)
def test_policies_and_views_read_values_and_not_memory(env_id):
    batch, view = played(env_id, "full"), CompactView(env_id, 1)
    entries = [lambda b, rule=rule: rule(env_id)(b) for rule in ENTRIES[env_id]]
    entries += [agents.load(env_id), lambda b: np.hstack(view.offer(b))]
    for entry in entries:
        wanted = entry(batch)
        for name, form in FORMS.items():
            given = {key: form(value) for key, value in batch.items()}
            np.testing.assert_array_equal(entry(given), wanted, err_msg=name)


@pytest.mark.parametrize("name", ["MWMaxLink-v0", "MWMaxLink-v0-csi"])
def test_so_do_agents_that_read_the_csi(name):
    batch, agent = played("MWMaxLink-v0", "csi"), agents.load(name)
    for form in FORMS.values():
        np.testing.assert_array_equal(agent({k: form(v) for k, v in batch.items()}), agent(batch))


def test_a_key_that_is_too_short_is_refused_before_any_kernel_reads_it():
    batch, view = played("MWMaxLinkTraffic-v0", "full"), CompactView("MWMaxLinkTraffic-v0", 1)
    for key in ("queue", "distance", "action_mask"):
        for cut in (batch[key][:3], batch[key][:, :2]):
            with pytest.raises(ValueError, match=f"{key} must have shape"):
                view.offer(batch | {key: cut})


def test_the_simulator_checks_its_actions():
    simulator = Simulator(scenario("MWMaxLink-v0"), 4)
    for actions in (np.arange(4), np.arange(4, dtype=np.int32), np.arange(4).repeat(2)[::2]):
        simulator.reset(Episode(replica_keys(0, 4)))
        assert simulator.step(actions)[2]["relay"].tolist() == [0, 1, 2, 3]
    for actions in (np.arange(3), np.full(4, 100), np.full(4, -1), 0):
        with pytest.raises(ValueError, match="action"):
            simulator.step(actions)
