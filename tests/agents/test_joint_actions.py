"""Learners on a network with two hops in a slot."""

import pytest
import torch
from stable_baselines3 import PPO

import agents
import baselines
from relay_env import compare, joint_actions
from tests.relay_env.network.test_joint import SUCCESSIVE, TWO_CLUSTERS, AllPairs, make, network


@pytest.mark.parametrize(
    "config",
    [
        TWO_CLUSTERS.replace(observation="features", idle=True),
        network(AllPairs(), clusters=2, relays=2, direct_gain_db=0, arrival_rate=0.8),
    ],
)
def test_link_policy_trains_on_joint_actions_and_takes_only_valid_ones(config):
    envs = agents.make_vec_env(config, 8)
    model = PPO(agents.LinkPolicy, envs, n_steps=8, batch_size=64, n_epochs=1, seed=0).learn(64)
    observation, hops = envs.reset(), []
    for _ in range(40):
        observation, _, _, infos = envs.step(model.predict(observation)[0])
        assert not any(info["invalid_action"] for info in infos)
        hops += [info["hops"]["sent"].sum() for info in infos]
    assert {1, 2} <= {*hops}


def test_link_policy_prefers_a_joint_action_whose_hops_are_strong():
    env = make(SUCCESSIVE.replace(initial_fill=0.4))
    policy = agents.LinkPolicy(env.observation_space, env.action_space, lambda _: 1e-3)
    batch, _ = policy.obs_to_tensor(env.reset(seed=0)[0])
    action, logits = joint_actions(env)[2], []
    for distance in (0.1, 10):
        batch["hop_distance"][0, 2] = distance
        with torch.no_grad():
            logits.append(policy.network(batch)[0][0, action])
    assert logits[1] > logits[0] + 1


def test_a_team_and_an_agent_that_learned_without_them_refuse_joint_actions(tmp_path):
    with pytest.raises(ValueError, match="two hops in a slot"):
        agents.train(SUCCESSIVE, tmp_path, 0, agents.TrainSettings(agent="team"))
    with pytest.raises(ValueError, match="has_joint_actions=True"):
        agents.load("OneWayAdaptiveRate-v0", SUCCESSIVE)


@pytest.mark.long
def test_link_policy_learns_to_send_two_hops():
    settings = {"n_steps": 32, "batch_size": 512, "n_epochs": 1, "gae_lambda": 0.6, "seed": 0}
    envs = agents.make_vec_env(SUCCESSIVE)
    model = PPO(agents.LinkPolicy, envs, lambda left: 1e-2 * left, **settings).learn(200_000)
    results = compare({"PPO": model, "scheme": baselines.JointMaxLink(SUCCESSIVE)}, SUCCESSIVE)
    assert results["PPO"].throughput.low > 0.95 * results["scheme"].throughput.mean > 0.5
