import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from relay_env import Config, RelayVectorEnv, channel_views
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.link import phy
from relay_env.simulator import Simulator
from tests.helpers import random_valid


@given(st.integers(1, 40), st.integers(1, 3), st.sampled_from(["cluster", "relay"]))
def test_ages_and_masks_are_those_of_plain_queues_at_any_depth(depth, relays, sharing):
    fields = {"clusters": 2, "relays": relays, "buffer_sharing": sharing, "packet_symbols": 1}
    env = RelayVectorEnv(3, buffer_size=2 * depth, **fields)
    config, rng, (observation, _) = env.config, np.random.default_rng(depth), env.reset(seed=0)
    reach = config.links // config.buffers
    queues = [[[-1] * config.initial_groups for _ in range(config.buffers)] for _ in range(3)]
    for slot in range(120):
        ages = [[[slot - t for t in q] + [0] * (depth - len(q)) for q in row] for row in queues]
        levels = np.array([[len(queue) for queue in row] for row in queues]).repeat(reach, axis=1)
        assert observation["age"].tolist() == np.reshape(ages, (3, -1)).tolist()
        assert (observation["action_mask"] == np.hstack([levels < depth, levels > 0])).all()
        observation = env.step(actions := random_valid(rng, observation))[0]
        for row, (mode, link) in zip(
            queues, (divmod(a, config.links) for a in actions), strict=True
        ):
            row[link // reach].pop(0) if mode else row[link // reach].append(slot)


@given(st.integers(1, 70), st.sampled_from([(1, "qpsk"), (2, "bpsk"), (3, "bpsk")]))
def test_every_count_of_links_has_the_errors_of_each_link_alone(relays, shape):
    fields = {"antennas": shape[0], "modulation": shape[1], "power_levels_db": (0, -3)}
    env = RelayVectorEnv(1, clusters=1, relays=relays, observation="full", **fields)
    observation, config = env.reset(seed=relays)[0], env.config
    ma, bc = channel_views(observation, config)
    expected = [
        part
        for energy in config.energy_per_antenna * config.energies
        for part in (
            phy.link_error(ma, energy, modulation=shape[1], xor=True),
            phy.link_error(bc, energy, modulation=shape[1]).mean(axis=-1),
        )
    ]
    np.testing.assert_allclose(-observation["link_reward"][0], np.ravel(expected), 1e-3, 1e-25)


def test_a_policy_may_read_link_success_where_the_forecast_has_a_closed_form():
    config = Config(csi_beta=0.5, observation="features")
    simulator = Simulator(config, 2, reads=("link_reward", "link_success"))
    seen = simulator.reset(Episode(replica_keys(0, 2)))
    expected = (1 + seen["link_reward"].astype(float)) ** config.packet_bits
    np.testing.assert_allclose(seen["link_success"], expected, 1e-4, 1e-20)
