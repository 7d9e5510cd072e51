"""An environment stays right when it is interrupted, reseeded, or has its arrays edited."""

import sys

import gymnasium as gym
import numpy as np
import pytest

import relay_env
from relay_env.wrappers import ScaleReward
from tests.helpers import assert_same, first_valid


def interrupted(call, line):
    """Raises `KeyboardInterrupt` at that line of the call. Returns whether the call was so long."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        if event == "line" and (lines := lines + 1) == line:
            raise KeyboardInterrupt
        return trace if "relay_env" in frame.f_code.co_filename else None

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


@pytest.mark.parametrize("env_id", ["TWMaxLink-v0", "TWMaxLinkCompact-v1"])
@pytest.mark.parametrize("is_vector", [False, True])
def test_after_ctrl_c_at_any_line_a_step_is_right_or_asks_for_a_reset(env_id, is_vector):
    env = (gym.make_vec(env_id, 2) if is_vector else gym.make(env_id)).unwrapped
    action, whole_runs = np.zeros(2, int) if is_vector else 0, []
    env.reset(seed=0)
    for _ in range(2):
        whole_runs.append(np.ravel(env.step(action)[1]).tolist())
    for line in range(1, 1000):
        env.reset(seed=0)
        if not interrupted(lambda: env.step(action), line):
            break
        try:
            assert np.ravel(env.step(action)[1]).tolist() in whole_runs
        except RuntimeError as error:
            assert "call reset()" in str(error)
    assert 20 < line < 999


def test_an_assigned_generator_decides_the_next_episode():
    def first(earlier_seed, generator_seed):
        env = gym.make("MWMaxLink-v0")
        env.reset(seed=earlier_seed)
        env.np_random = np.random.default_rng(generator_seed)
        return env.reset()[0]["distance"][0]

    assert first(0, 7) == first(1, 7) != first(0, 8)
    envs = gym.make_vec("MWMaxLink-v0", 2)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="np_random"):
        envs.np_random = np.random.default_rng(0)


def spoil(observation):
    for value in observation.values():
        while value.base is not None and isinstance(value.base, np.ndarray):
            value = value.base
        value.flags.writeable = True
        value.view(np.uint8)[...] = 7


@pytest.mark.parametrize(
    "make",
    [
        lambda: relay_env.parallel_vector_env(num_envs=2, relays=3),
        lambda: gym.make_vec("MWMaxLinkOverheard-v0", 2, observation="features"),
        lambda: gym.make_vec("OneWaySecrecy-v0", 2),
    ],
)
def test_an_edit_of_an_observation_reaches_no_later_one(make):
    runs = []
    for edit in (spoil, lambda _: None):
        envs = make()
        observation, _ = envs.reset(seed=0)
        for _ in range(12):
            actions = first_valid(observation)
            edit(observation)
            observation = envs.step(actions)[0]
        kept = {key: value[1].copy() for key, value in observation.items()}
        edit(observation)
        observation, _ = envs.reset(options={"reset_mask": np.array([True, False])})
        assert_same({key: value[1] for key, value in observation.items()}, kept)
        runs.append(envs.step(first_valid(observation))[0])
    assert_same(*runs)


def test_contending_relays_past_the_memory_limit_are_refused():
    with pytest.raises(ValueError, match=r"GiB.*minislots"):
        relay_env.parallel_vector_env(
            num_envs=1000,
            minislots=256,
            clusters=100,
            relays=100,
            buffer_sharing="cluster",
            packet_symbols=1,
            arrival_rate=0.003,
        )


def test_the_rewards_of_contending_relays_can_be_scaled():
    envs = ScaleReward(relay_env.parallel_vector_env(num_envs=4))
    observation, _ = envs.reset(seed=0)
    _, rewards, *_, info = envs.step(first_valid(observation))
    np.testing.assert_allclose(
        rewards, (info["physical_reward"] - envs.scale.centre) / envs.scale.unit
    )


def test_with_power_levels_the_scale_is_that_of_the_default_level():
    levels = ScaleReward(gym.make("MWMaxLinkPower-v0")).scale
    plain = ScaleReward(gym.make("MWMaxLink-v0")).scale
    assert (levels.centre + 3.5e-3, levels.unit) == pytest.approx(plain)
