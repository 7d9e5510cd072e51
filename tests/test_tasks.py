"""Nothing is optimised for a reward whose best policy would defeat the network's purpose."""

import re
import sys
import types

import gymnasium as gym
import numpy as np
import pytest

import agents
import baselines
import relay_env
from relay_env import Config, Declaration, Mechanism, evaluate, scenario
from tests.helpers import ROOT, expects, random_valid

SMALL = Config(clusters=2, relays=3)


class Forgets(Mechanism):
    def declare(self, config):
        return Declaration(drops=True)

    def after(self, network, slot):
        network.buffers.drop_aged(4)


class ChargesForDrops(Forgets):
    def reward(self, network, slot):
        return -1.0 * slot["dropped"]


class ChargesForSilence(Mechanism):
    def reward(self, network, slot):
        return -0.01 * slot["idle"]


MISLEADING = [
    ({"deadline": 4}, "dropping groups can pay"),
    ({"deadline": 4, "reward": "sum_rate", "fairness_weight": 0.01}, "dropping groups can pay"),
    ({"mechanisms": Forgets}, "dropped group costs nothing"),
    ({"idle": True}, "idling is best"),
    ({"idle": True, "fairness_weight": 0.01, "delay_weight": 1e-4}, "idling is best"),
    ({"arrival_rate": 0.1}, "idling is best"),
    ({"arrival_rate": 0.1, "reward": "backlog"}, "losing groups pays"),
    ({"modulation": "16qam", "snr_db": 0}, "counted_ber"),
]


@expects(
    "always idling is best", "dropping groups", "hardly depends on the link", "losing groups pays"
)
@pytest.mark.parametrize(("fields", "words"), MISLEADING, ids=str)
def test_nothing_is_tuned_solved_or_trained_there(fields, words, tmp_path):
    config = SMALL.replace(**fields)
    for optimise in (
        baselines.best_rule,
        lambda config: baselines.tuned(baselines.LinkBackpressure, config),
        lambda config: baselines.tuned_knob(baselines.BufferAwareMaxLink, config),
        lambda config: agents.train(config, tmp_path / "run"),
        agents.make_vec_env,
    ):
        with pytest.raises(ValueError, match=words):
            optimise(config)
    with pytest.raises(baselines.NoOptimumError):
        baselines.Optimal(config)
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore:the intervals", "ignore:reward='ber' hardly")
@pytest.mark.parametrize("fields", [fields for fields, _ in MISLEADING], ids=str)
def test_a_published_scheme_is_still_measured_there(fields):
    config = SMALL.replace(**fields)
    assert 0 < evaluate(baselines.MWMaxLink(config), config, 2000, replicas=8).ber.mean < 0.5


@pytest.mark.parametrize(
    "fields",
    [
        {"deadline": 4, "reward": "goodput"},
        {"deadline": 4, "late": "keep"},
        {"mechanisms": ChargesForDrops},
        {"idle": True, "mechanisms": ChargesForSilence},
        {"modulation": "16qam", "snr_db": 0, "reward": "counted_ber"},
    ],
    ids=str,
)
def test_a_reward_that_fits_can_be_trained_on(fields):
    assert agents.make_vec_env(SMALL.replace(**fields), 2).num_envs == 2


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_environment_whose_default_reward_is_at_its_cap_is_refused(make):
    with pytest.raises(ValueError, match=r"counted_ber.*pass reward='ber'"):
        make("MWMaxLink-v0", modulation="16qam")


def test_the_manuals_freshness_is_the_age_of_information():
    """That is the time since the newest delivered group was sent, whichever came last."""
    page = (ROOT / "docs/extending.md").read_text(encoding="utf-8")
    module = sys.modules["freshness"] = types.ModuleType("freshness")
    exec(re.search(r"```python\n(.*?)\nconfig =", page, re.S)[1], vars(module))
    env = relay_env.RelayEnv(scenario("OneWayMaxLink-v0", mechanisms=module.Freshness))
    (observation, _), rng, newest = env.reset(seed=0), np.random.default_rng(0), 0
    for slot in range(300):
        observation, *_, info = env.step(random_valid(rng, observation))
        if info["packets"]:
            newest = max(newest, slot - info["latency"])
        assert observation["information_age"] == [slot + 1 - newest]
