"""What other libraries expect of an environment, and what a typed config means."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from relay_env import Config, RelayEnv, scenario


def assert_equal(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = ([part[key] for key in first] for part in (first, second))
    if isinstance(first, list | tuple) or getattr(first, "dtype", None) == np.dtype(object):
        for pair in zip(first, second, strict=True):
            assert_equal(*pair)
    else:
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("env_id", ["MWMaxLink-v0", "MWMaxLinkDeadlineCompact-v0"])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_every_autoreset_mode_equals_gymnasiums_own_also_after_partial_resets(env_id, mode):
    fields = {"max_episode_steps": 5, "relays": 2, "disable_env_checker": True}
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **fields)
    looped = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **fields)
    assert native.metadata["autoreset_mode"] == mode

    def reset(seed, mask=(True, True, True)):
        both = (
            e.reset(seed=seed, options={"reset_mask": np.array(mask)}) for e in (native, looped)
        )
        assert_equal(*both)

    assert_equal(native.reset(seed=3), looped.reset(seed=3))
    for slot, actions in enumerate(np.random.default_rng(0).integers(10, size=(30, 3))):
        assert_equal(step := native.step(actions), looped.step(actions))
        if mode == AutoresetMode.DISABLED and step[3].any():
            reset(None, step[3])
        if slot in (2, 11):
            reset([None, 8, None], (True, True, slot == 11))


def test_a_limit_of_minus_one_is_none_at_all():
    for limit, ends in ((None, True), (-1, False)):
        envs = gym.make_vec("TWMaxLink-v0", 1, max_episode_steps=limit)
        envs.reset(seed=[None])
        assert [envs.step([0])[3][0] for _ in range(1000)][-1] == ends


@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 2)])
def test_an_unseeded_episode_replays_from_its_seed(make):
    env = make("MWMaxLink-v0")
    first, _ = env.reset()
    assert data_equivalence(first, make("MWMaxLink-v0").reset(seed=env.np_random_seed)[0], True)


def test_an_unknown_keyword_is_both_errors():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as raised:
        gym.make("MWMaxLink-v0", frameskip=1)
    assert isinstance(raised.value, ValueError)


def test_a_mapping_is_a_config():
    assert RelayEnv({"snr_db": 8}).config == Config(snr_db=8)


def test_reset_and_step_give_infos_of_one_form():
    env = gym.make("MWMaxLinkCompact-v0")
    infos = env.reset(seed=0)[1], env.step(0)[4]
    assert len({tuple((key, type(value)) for key, value in info.items()) for info in infos}) == 1


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_configs_field_is_used_or_refused_and_the_spec_is_json(make):
    with pytest.raises(ValueError, match=r"config has delay_weight=0.0, and this id sets 0.0001"):
        make("MWMaxLinkDelay-v0", config=Config(relays=2))
    with pytest.raises(ValueError, match="config has mechanisms"):
        make("OneWayUnderlay-v0", config=scenario("OneWayUnderlay-v0").replace(mechanisms=()))
    for given in ({"config": {"delay_weight": 0}}, {"delay_weight": 0}):
        env = make("MWMaxLinkDelay-v0", **given)
        assert env.unwrapped.config == make(env.spec).unwrapped.config == Config()
    env = make("MWMaxLinkDelay-v0", config=Config(delay_weight=0.5, relays=2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = make(EnvSpec.from_json(env.spec.to_json()))
        make("MWMaxLinkUneven-v0", config=scenario("MWMaxLinkUneven-v0"), snr_db=np.float32(3))
    assert again.unwrapped.config == env.unwrapped.config == Config(delay_weight=0.5, relays=2)


NOTEBOOK = """
import pickle, subprocess, sys, gymnasium as gym, relay_env

def mine(outcome): return outcome["rate"] * 0 + 1
first = relay_env.Config(reward=mine).replace(relays=2)
def mine(outcome): return outcome["rate"] * 0 + 2
env = gym.make("MWMaxLink-v0", config=first)
env.reset(), env.spec.to_json()
print(env.step(0)[1], flush=True)
worker = "import pickle, sys, relay_env; e = relay_env.RelayEnv(pickle.load(sys.stdin.buffer))"
worker += "; e.reset(); print(e.step(0)[1])"
subprocess.run([sys.executable, "-c", worker], input=pickle.dumps(first))
"""


def test_a_config_keeps_the_function_that_it_was_given_also_in_a_worker(python):
    assert python(NOTEBOOK).stdout == "1.0\n1.0\n"


def test_a_modules_function_is_pickled_by_name():
    config = pickle.loads(pickle.dumps(Config(reward=assert_equal)))
    assert type(config.reward) is str and config.reward == f"{__name__}:assert_equal"
