"""The baselines and the agent for relays that contend by timers."""

import itertools

import numpy as np
import pytest

import agents
import baselines
from baselines.timers.planned import _respond
from baselines.timers.published import optimal_intervals
from relay_env import compare, evaluate, parallel_env, parallel_vector_env, scenario
from tests.helpers import assert_near, expects, long

ID = "OneWayDistributed-v0"
SMALL = scenario(
    ID, relays=3, buffer_size=2, queue_size=3, snr_db=6, hop_gain_db=((0, 2, 0), (0, -1, 0))
)
pytestmark = pytest.mark.filterwarnings("ignore:the intervals")


@expects("the relays lost")
def test_five_relays_with_eleven_minislots_have_one_winner_as_often_as_published():
    assert optimal_intervals(5, 11)[1] == pytest.approx(0.87720, abs=5e-6)
    config = scenario("OneWayMaxLink-v0", relays=5, buffer_sharing="cluster", packets="ideal")
    result = evaluate(baselines.OptimalTimers(config, 11), config, 200_000, warmup=20)
    assert_near(result.invalid_share, 1 - 0.87720)


def test_an_inverse_timer_is_the_scale_over_the_gain():
    env = parallel_vector_env("OneWayMaxLink-v0", 200)
    local, _ = env.reset(seed=0)
    gain = local["distance"].max(axis=2) / 4  # |h|² under BPSK, whose mean is 1
    timers = baselines.InverseTimers(env, scale=3).act(local) // 2
    assert np.mean(timers == np.minimum(3 / gain, 4).astype(int)) > 0.97


def test_no_relay_gains_by_leaving_its_best_response():
    rng = np.random.default_rng(0)
    known, gains = rng.uniform(0, 0.3, (5, 3, 3)), rng.uniform(-1, 3, (5, 3, 3))
    timers, worth = rng.integers(3, size=(5, 3, 3)), np.empty(5)
    _respond(known, gains, timers, worth, *np.empty((2, 4, 3)))

    def by_brute_force(state, plan):
        total, chances = 0, np.column_stack([known[state], 1 - known[state].sum(1)])
        for cases in itertools.product(range(4), repeat=3):
            own = [plan[relay, case] if case < 3 else 2 for relay, case in enumerate(cases)]
            if min(own) < 2 and own.count(min(own)) == 1:
                relay = own.index(min(own))
                total += chances[range(3), cases].prod() * gains[state, relay, cases[relay]]
        return total

    for state in range(5):
        assert by_brute_force(state, timers[state]) == pytest.approx(worth[state])
        for relay, case, timer in np.ndindex(3, 3, 3):
            plan = timers[state].copy()
            plan[relay, case] = timer
            assert by_brute_force(state, plan) <= worth[state] + 1e-9


def test_a_plan_earns_what_its_chain_predicts_on_uneven_relays():
    plan = baselines.PlannedTimers(SMALL, 2)
    assert_near(evaluate(plan, SMALL, 200_000, warmup=200).reward, plan.predicted_reward)


def test_with_a_minislot_for_every_link_the_plan_is_the_central_optimum():
    config = scenario(ID, relays=2, buffer_size=2, queue_size=3, snr_db=8)
    optimum = baselines.Optimal(config).predicted_reward
    assert_near(optimum, baselines.PlannedTimers(config, 4).predicted_reward, 0.005)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"doppler": 0.1}, "doppler"),
        ({"clusters": 2}, "clusters"),
        ({"deadline": 9}, "deadline"),
        ({"relays": 30}, r"[\d,]+ states.*limit"),
    ],
)
def test_a_plan_refuses_what_it_does_not_model(fields, cause):
    config = scenario(ID, **fields)  # which is valid, so the refusal is the plan's own
    with pytest.raises(ValueError, match=cause):
        baselines.PlannedTimers(config)


def teams(config):
    yield baselines.InverseTimers(config, scale=4)
    yield baselines.OptimalTimers(config)
    yield baselines.RankedTimers(config, parameters={"strength": 0.3, "weak_link": 0.3})
    if config.clusters == 1:
        yield baselines.PlannedTimers(config)
        yield agents.load(ID, config)


@pytest.mark.parametrize("config", [SMALL, long(scenario("MWMaxLinkTraffic-v0"))])
def test_no_relays_action_depends_on_anothers_links(config):
    env = parallel_vector_env(config, 64, observation="features")
    local, _ = env.reset(seed=0)
    for team in teams(config):
        for _ in range(10):
            local = env.step(actions := team.act(local))[0]
        actions, changed = team.act(local), dict(local)
        for key in ("distance", "link_success"):
            changed[key] = np.concatenate([local[key][:, :1], local[key][::-1, 1:]], axis=1)
        others = team.act(changed)
        assert (others[:, 0] == actions[:, 0]).all() and (others != actions).any()


def test_a_team_works_its_link_features_out_from_its_own_csi():
    plain, given = parallel_env(ID), parallel_env(ID, observation="features")
    first, second, team = plain.reset(seed=1)[0], given.reset(seed=1)[0], agents.load(ID)
    for _ in range(30):
        actions = team.act(first)
        assert actions == team.act(second)
        first, second = plain.step(actions)[0], given.step(actions)[0]
    with pytest.raises(ValueError, match="minislots=4, not 8"):
        agents.load(ID, parallel_env(ID, minislots=8))


@pytest.mark.long
def test_the_pretrained_team_lies_between_the_tuned_rule_and_the_central_optimum():
    policies = [
        baselines.OptimalTimers(ID),
        baselines.RankedTimers(ID),
        agents.load(ID),
        baselines.Optimal(ID),
    ]
    results = compare(dict(enumerate(policies)), ID, 400_000, seed=11, warmup=600)
    for worse, better in itertools.pairwise(results.values()):
        assert better.difference(worse).low > 0
    assert results[2].reward.high > -3.35


@expects("the relays lost")
@pytest.mark.parametrize(
    "env_id", [long(ID), long("MWMaxLinkTraffic-v0"), long("OneWaySecrecy-v0")]
)
def test_a_trained_team_is_stored_with_its_minislots(env_id, tmp_path):
    settings = agents.TrainSettings(minislots=3, steps=256, envs=16)
    trained = agents.train(env_id, tmp_path, 0, settings, progress=False)
    loaded = agents.load(tmp_path)
    first, second = (
        evaluate(team, env_id, 200, replicas=4, warmup=10) for team in (trained, loaded)
    )
    assert loaded.minislots == 3 and first.reward == second.reward


@pytest.mark.long
def test_a_sweep_and_the_command_take_timers_beside_central_schemes(bench, tmp_path):
    names = "Max-Link", "Optimal-Timers@2", "shipped"
    (tmp_path / "s.toml").write_text(
        f'id = "{ID}"\n[grid]\nsnr_db = [5, 7]\n[stop]\nmax_slots = 4000\n'
        + "".join(f'[[policies]]\nname = "{name}"\n' for name in names)
        + '[[plots]]\ny = "collision_share"\n'
    )
    bench("sweep", "s.toml", "--out", "out", "--workers", 1)
    assert "collision_share" in next(tmp_path.glob("out/*.csv")).read_text(encoding="utf-8")
    small = "--set", "relays=2", "--set", "snr_db=9", "--slots", 4000
    assert "Best-Timers@2" in bench("compare", ID, "Inverse-Timers@2", *small).stdout
