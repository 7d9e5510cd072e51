import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import safetensors.torch
import torch
from filelock import FileLock

import agents
from agents import TrainSettings
from agents.loading import read
from baselines import MWMaxLink, Optimal, RandomValid
from relay_env import Config, RelayVectorEnv, compare, evaluate
from tests.helpers import SAMPLES, expects

NETWORK = Config(clusters=2, relays=3)
TINY = TrainSettings(steps=3 * 256, envs=8, rollout=16, rollouts_per_checkpoint=2, batch_size=64)


def train(folder, settings=TINY, config=NETWORK, seed=0, **options):
    return agents.train(config, folder, seed, settings, progress=False, **options)


def weights(folder):
    return torch.cat(
        [tensor.flatten() for _, tensor in sorted(read(folder / "agent.safetensors")[1].items())]
    )


def interrupt(record):
    raise KeyboardInterrupt


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    train(folder := tmp_path_factory.mktemp("run"))
    return folder


@pytest.mark.parametrize("kind", ["value", "csi"])
@pytest.mark.long
def test_an_agent_clearly_learns_from_reward(kind, tmp_path):
    settings = TrainSettings(agent=kind, steps=60_000)
    results = compare(
        {"agent": train(tmp_path, settings), "random": RandomValid(NETWORK)}, NETWORK, 10_000
    )
    assert results["agent"].ber.high < results["random"].ber.low / 3
    assert results["agent"].invalid_share.mean == 0


@expects("the intervals of")
@pytest.mark.long
def test_the_default_agent_nears_the_optimum_where_rare_fades_make_up_the_errors(tmp_path):
    config = Config(snr_db=10)
    agent = train(tmp_path, TrainSettings(steps=500_000), config)
    policies = {"agent": agent, "rule": MWMaxLink(config), "optimum": Optimal(config)}
    learned, *ends = compare(policies, config, 100_000, seed=5).values()
    assert learned.gap_closed(*ends).mean > 0.95


@pytest.mark.parametrize("kind", ["value", "csi"])
@pytest.mark.long
def test_an_interrupted_run_resumes_to_the_same_agent(kind, tmp_path):
    settings = TINY.replace(agent=kind)
    train(tmp_path / "whole", settings)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "cut", settings, on_checkpoint=interrupt)
    assert len(agents.load(tmp_path / "cut").record.curve) == 1
    train(tmp_path / "cut", settings, resume=True)
    assert torch.equal(weights(tmp_path / "whole"), weights(tmp_path / "cut"))


def test_a_csi_agent_of_format_3_opens_as_the_kind_that_it_was(tmp_path):
    stored = SAMPLES / "release-0.4/agents/csi-ppo.safetensors"
    text = read(stored)[0].as_json().replace("csi-ppo", "csi").replace('"format": 5', '"format": 3')
    (tmp_path / "agent.safetensors").write_bytes(with_metadata(stored.read_bytes(), text))
    assert agents.load(tmp_path).record.settings.agent == "csi-ppo"


@pytest.mark.parametrize("kind", ["features", "csi-ppo", "dqn", "mlp", "links"])
def test_a_retired_agent_is_not_trained(kind):
    with pytest.raises(ValueError, match=f"{kind} agent is no longer trained. Use value"):
        TrainSettings(agent=kind)


@pytest.mark.parametrize("kind", ["features", "links", "value", "csi"])
def test_a_run_of_a_retired_network_is_not_resumed(kind, tmp_path):
    shutil.copy(SAMPLES / f"release-0.4/agents/{kind}.safetensors", tmp_path / "agent.safetensors")
    with pytest.raises(ValueError, match="no longer trained"):
        train(tmp_path, None, agents.load(tmp_path).record.config, resume=True)


@pytest.mark.long
def test_the_value_agent_learns_on_the_other_systems(tmp_path):
    fields = {"broadcast": "alamouti", "antennas": 1, "power_levels_db": (0, 3), "target_rate": 0.5}
    config = NETWORK.replace(snr_db=0, buffer_size=3, **fields)
    settings = TrainSettings(agent="value", steps=12_000, envs=64, rollout=16, batch_size=256)
    policies = {"agent": train(tmp_path, settings, config), "random": RandomValid(config)}
    agent, random = compare(policies, config, 4000, replicas=16, warmup=100).values()
    assert agent.reward.low > random.reward.high / 3 and agent.invalid_share.mean == 0
    assert agent.energy.mean > 1.8  # the higher power is free, and has the energy 2


@pytest.mark.filterwarnings("error:the intervals of")
def test_a_learning_curve_at_high_snr_gives_no_advice_meant_for_evaluation(tmp_path):
    agent = train(tmp_path, TINY.replace(steps=1), NETWORK.replace(snr_db=20))
    with pytest.raises(UserWarning, match="rare_events=True"):
        evaluate(agent, agent.config, 2000, replicas=8)


def test_another_seed_gives_another_agent(run, tmp_path):
    train(tmp_path, seed=1)
    assert not torch.equal(weights(run), weights(tmp_path))


def test_the_folder_describes_the_run(run):
    about = json.loads((run / "run.json").read_text())
    assert (about["format"], about["seed"], about["config"]["relays"], len(about["curve"])) == (
        5,
        0,
        3,
        3,
    )
    assert about["scaling"]["reward_unit"] > 0 and "torch" in about["versions"]
    assert list(run.glob("tensorboard/events.*"))


def test_an_earlier_run_is_never_overwritten_unasked(run, tmp_path):
    before = (run / "agent.safetensors").read_bytes()
    with pytest.raises(ValueError, match="--resume or --overwrite"):
        train(run)
    with pytest.raises(ValueError, match="the run has seed=0, not 1"):
        train(run, seed=1, resume=True)
    with FileLock(run / ".lock"), pytest.raises(ValueError, match="another process"):
        train(run, overwrite=True)
    assert (run / "agent.safetensors").read_bytes() == before
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        train(tmp_path, resume=True)


def with_metadata(content, text):
    return safetensors.torch.save(
        safetensors.torch.load(content), text and {"relay_env_agent": text}
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda content: None, "holds no agent.safetensors"),
        (lambda content: content[:-100], "cut off"),
        (lambda content: b"", "cut off"),
        (lambda content: with_metadata(content, None), "not written by relay-env"),
        (lambda content: with_metadata(content, '{"format": 99}'), "format 99.*upgrade"),
        (lambda content: with_metadata(content, '{"format": 1}'), "required"),
        (lambda content: content[:-4] + np.float32("nan").tobytes(), "not finite"),
    ],
)
def test_a_bad_run_folder_gets_a_clear_error(run, tmp_path, spoil, message):
    if (content := spoil((run / "agent.safetensors").read_bytes())) is not None:
        (tmp_path / "agent.safetensors").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        agents.load(tmp_path)


def test_an_agent_that_does_not_fit_says_why(run):
    with pytest.raises(ValueError, match="reward='ber' and does not fit reward='sum_rate'"):
        agents.load(run, Config(reward="sum_rate"))
    with pytest.raises(ValueError, match=r"pass its config to agents\.load"):
        evaluate(agents.load(run), Config(), transfer=True)
    with pytest.raises(ValueError, match="clusters=2"):
        agents.load(SAMPLES / "release-0.4/agents/mlp.safetensors", Config(delay_weight=1e-4))


@pytest.mark.long
def test_two_thousand_actions_and_extreme_logits_keep_working(tmp_path):
    config = Config(clusters=2, relays=500, buffer_size=2, packet_symbols=1, observation="features")
    agent = train(tmp_path, TINY.replace(steps=1), config)
    for parameter in agent.policy.parameters():
        parameter.data *= 300  # as after a very long run
    env = RelayVectorEnv(16, config)
    observation, _ = env.reset(seed=0)
    for _ in range(20):
        observation, *_, info = env.step(agent.predict(observation, deterministic=False)[0])
        assert not info["invalid_action"].any()


def test_runs_in_threads_reproduce_their_seeds(run, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(train, [tmp_path / "a", tmp_path / "b"]))
    assert torch.equal(weights(run), weights(tmp_path / "a"))
    assert torch.equal(weights(run), weights(tmp_path / "b"))
