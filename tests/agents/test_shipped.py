import numpy as np
import pytest

import agents
from agents.pretrained import SHIPPED
from agents.training import settings_for_id, validate
from baselines import MWMaxLink, Optimal, best_rule
from baselines.schemes import published_scheme
from relay_env import SCENARIOS, RelayVectorEnv, compare, evaluate, scenario
from tests.helpers import SAMPLES, expects


def against(env_id, rival, slots=50_000, **fields):
    config = scenario(env_id, **fields)
    return compare(
        {"agent": agents.load(env_id, config), "rival": rival(config)}, config, slots, seed=11
    ).values()


@pytest.mark.parametrize("env_id", SCENARIOS)
def test_each_is_small_finished_and_says_how_it_was_made(env_id):
    record = agents.load(env_id).record
    assert (SHIPPED / f"{env_id}.safetensors").stat().st_size < 1e6
    assert record.finished and record.command.startswith(f"relay-bench train {env_id} ")
    assert record.config.replace(observation="csi") == scenario(env_id)
    if env_id != "MWMaxLinkOverheard-v0":  # that one is a stored `links` agent
        default = settings_for_id(env_id, agents.TrainSettings())
        own = record.settings.model_dump(include={"steps", "rollouts_per_checkpoint", "entropy"})
        assert record.settings == default.replace(**own, batch_size=record.settings.batch_size)


@pytest.mark.parametrize("env_id", ["MWMaxLink-v0", "MWMaxLinkDelay-v0"])
def test_they_close_nearly_all_the_gap(env_id):
    agent, rule = against(env_id, MWMaxLink, 100_000)
    optimum = evaluate(Optimal(rule.config), rule.config, 100_000, seed=11)
    assert agent.gap_closed(rule, optimum).mean > 0.97


@pytest.mark.parametrize(("clusters", "relays"), [(3, 4), (10, 20)])
def test_the_delay_agent_wins_on_networks_that_it_never_saw(clusters, relays):
    agent, rule = against("MWMaxLinkDelay-v0", MWMaxLink, 20_000, clusters=clusters, relays=relays)
    assert agent.difference(rule).low > 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("env_id", "lead"), [("MWMaxLinkUneven-v0", 4.65e-3), ("MWMaxLinkDeadline-v0", 0.375)]
)
def test_they_match_a_tuned_rule_that_is_far_ahead_of_the_papers(env_id, lead):
    agent, rule = against(env_id, best_rule, 200_000)
    assert agent.difference(rule).high > 0
    assert rule.difference(evaluate(MWMaxLink(rule.config), rule.config, 200_000, 11)).mean > lead


def test_renaming_clusters_and_relays_renames_the_action():
    agent = agents.load("MWMaxLink-v0")
    observation, _ = RelayVectorEnv(32, agent.config).reset(seed=0)
    flipped = {
        key: value.reshape(32, -1, 50)[..., ::-1].reshape(32, -1)
        if value.shape[1] == 100
        else value
        for key, value in observation.items()
    }
    modes, links = np.divmod(agent.predict(observation)[0], 50)
    np.testing.assert_array_equal(agent.predict(flipped)[0], modes * 50 + 49 - links)


@pytest.mark.parametrize(
    "name",
    [
        "v1/features",
        "v1/csi",
        "v1/dqn",
        "v1/mlp",
        "v2/value",
        "v3/links",
        "v3/ppo",
        "v4/csi",
        "v5/csi",
    ],
)
def test_stored_agents_open_and_act_as_they_did(name):
    agent = agents.load(SAMPLES / f"agents-{name}.safetensors")
    _, stored_reward, low, high = agent.record.curve[-1]
    reward = validate(agent, agent.config).mean
    if name == "v2/value":  # it reads a forecast, which is now calibrated
        assert low < reward < high
    else:
        assert reward == pytest.approx(stored_reward, rel=0.01)


@expects("the intervals of")
@pytest.mark.long
def test_on_time_the_agent_and_the_best_rule_deliver_nearly_every_other_slot():
    for result in against("OneWayOnTime-v0", best_rule):
        assert result.throughput.mean > 0.495


@pytest.mark.long
def test_on_traffic_the_agent_does_not_lose_to_the_best_rule():
    agent, rule = against("MWMaxLinkTraffic-v0", best_rule, 500_000)
    assert agent.difference(rule).high > 0


@pytest.mark.long
def test_under_overheard_pilots_the_agent_beats_the_best_rule():
    agent, rule = against("MWMaxLinkOverheard-v0", best_rule, 500_000)
    assert agent.difference(rule).low > 0


@pytest.mark.parametrize(
    "fields",
    [
        {"clusters": 1, "relays": 2, "buffer_size": 12, "snr_db": 0},
        {"clusters": 3, "relays": 4, "buffer_size": 4, "snr_db": 10, "delay_weight": 1e-5},
        {"clusters": 7, "relays": 15, "buffer_size": 5, "snr_db": 3, "delay_weight": 1e-3},
    ],
    ids=str,
)
@pytest.mark.long
def test_the_generalist_nears_the_optimum_without_retraining(fields):
    config = scenario("MWMaxLink-v0", **fields)
    policies = agents.load("generalist", config), MWMaxLink(config), Optimal(config)
    agent, *ends = (evaluate(policy, config, 60_000) for policy in policies)
    assert agent.gap_closed(*ends).mean > 0.95


def test_an_agent_says_where_it_does_not_fit():
    with pytest.warns(UserWarning, match="never met such snr_db"):
        agents.load("generalist", scenario("MWMaxLink-v0", snr_db=20))
    with pytest.raises(ValueError, match="does not fit offers_idle=True"):
        agents.load("MWMaxLink-v0", scenario("MWMaxLink-v0", idle=True))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the intervals")
def test_the_default_agent_still_wins_well_above_the_snr_that_it_was_trained_at():
    agent, rule = against("MWMaxLink-v0", MWMaxLink, 20_000, snr_db=8)
    assert agent.difference(rule).low > 0


@pytest.mark.long
@pytest.mark.parametrize("env_id", [*SCENARIOS][13:17] + [*SCENARIOS][18:])
def test_on_the_other_systems_they_get_nearly_all_of_the_optimums_gain(env_id):
    agent, scheme = against(env_id, published_scheme(scenario(env_id))[1], 200_000)
    optimum = evaluate(Optimal(scheme.config), scheme.config, 200_000, seed=11)
    assert agent.gap_closed(scheme, optimum).mean > 0.95
