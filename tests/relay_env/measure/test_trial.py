"""`Trial`, the warm-up, and the ends of a run."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from baselines import Greedy, MaxLink, MaxWeight, Optimal, Scheduler, TWMaxLink
from relay_env import Config, Trial, evaluate, scenario
from tests.helpers import assert_near, expects, first_valid

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of", "ignore:under reward")
SMALL = {"clusters": 2, "relays": 3, "observation": "features"}
RUN = {"slots": 400, "seed": 3, "replicas": 4, "warmup": 30}
NETWORKS = [
    Config(**SMALL),
    Config(csi_beta=0.5, power_levels_db=(0, 3), deadline=5, reward="goodput", snr_db=1, **SMALL),
    Config(target_rate=1.5, buffer_sharing="relay", fairness_weight=0.1, snr_db=3, **SMALL),
    Config(arrival_rate=0.2, deadline=9, late="keep", reward="goodput", snr_db=1, **SMALL),
    scenario("MWMaxLinkTraffic-v0", arrival_rate=0.2, **SMALL),
]


def play(env, policy):
    (observation, _), truncated = env.reset(seed=99), False
    while not truncated:
        observation, _, _, truncated, _ = env.step(policy(observation))


def assert_equal_results(first, second):
    assert (first.slots, first.bit_errors) == (second.slots, second.bit_errors)
    np.testing.assert_allclose([*first.figures().values()], [*second.figures().values()], 1e-6)


def by_hash(observation):
    return int(abs(observation.sum()) * 1000) % 4


@expects("compact=True is the -v0 view")
@pytest.mark.long
@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("config", NETWORKS)
def test_a_trial_equals_evaluate_whose_warm_up_detects_no_broadcast(config, compact):
    rule = Greedy(config)
    policy = by_hash if compact else lambda observation: rule.predict(observation)[0]
    for env in (trial := Trial(config, compact=compact, **RUN)):
        play(env, policy)
    assert_equal_results(
        trial.result(), evaluate(policy if compact else rule, config, compact=compact, **RUN)
    )
    together = Trial(config, compact=compact, **RUN)
    envs = together.vector()
    (observation, _), truncated = envs.reset(), [False]
    while not all(truncated):
        actions = [*map(policy, observation)] if compact else policy(observation)
        observation, _, _, truncated, _ = envs.step(np.array(actions))
    assert_equal_results(together.result(), trial.result())


def test_its_environments_can_be_collected_and_are_reset_on_their_own_at_the_end():
    config, trial = NETWORKS[-1], Trial(NETWORKS[-1], **RUN)
    envs, rule = DummyVecEnv([lambda env=env: env for env in trial]), MaxWeight(config)
    observation = envs.reset()
    for _ in range(140):
        observation = envs.step(rule.predict(observation)[0])[0]
    assert trial.result().difference(evaluate(rule, config, **RUN)) == (0, 0, 0)


def test_a_replica_must_be_played_from_its_start_to_its_end():
    envs = iter(trial := Trial(NETWORKS[0], **RUN))
    (env := next(envs)).reset()
    env.step(0)
    with pytest.raises(ValueError, match="reset in the middle, after 1 of its 130"):
        env.reset()
    with pytest.raises(ValueError, match="options"):
        env.reset(options={"snr_db": 30})
    for finish in (trial.result, envs.__next__):
        with pytest.raises(ValueError, match="replica 0 was left early"):
            finish()
    play(next(iter(trial := Trial(NETWORKS[0], **RUN))), first_valid)
    with pytest.raises(ValueError, match="after 1 of 4 replicas"):
        trial.result()


def test_a_wrapper_may_film_and_only_one_replica_is_filmed(tmp_path):
    config, run = NETWORKS[0], {"slots": 8, "replicas": 2, "warmup": 0}

    def wrap(env):
        return gym.wrappers.RecordVideo(env, tmp_path / "films", video_length=2)

    with pytest.warns(UserWarning, match="Overwriting"):
        filmed = evaluate(first_valid, config, wrap=wrap, **run)
    assert_equal_results(filmed, evaluate(first_valid, config, **run))
    assert len([*tmp_path.glob("films/*.mp4")]) == 1


def test_a_wrapper_that_changes_the_reward_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="wrap changes the reward"):
        evaluate(
            first_valid, NETWORKS[0], wrap=lambda e: gym.wrappers.TransformReward(e, abs), **RUN
        )


@pytest.mark.long
def test_the_warm_up_outlasts_outages_and_a_short_one_is_marked():
    config = scenario("OneWayMaxLink-v0", target_rate=3)
    result = evaluate(MaxLink(config), config)
    assert_near(result.throughput, 4.17e-3, 0.02)
    assert "throughput" not in result.unreliable
    with pytest.warns(UserWarning, match="the backlog.* had not settled.*Try warmup=1000"):
        assert "throughput" in evaluate(MaxLink(config), config, warmup=170).unreliable


def test_ignoring_the_buffers_in_the_last_slots_does_not_beat_the_optimum():
    config = Config(delay_weight=1e-4, **SMALL)
    optimum = Optimal(config)

    class Counter(Scheduler):
        observation, reads = "features", ("link_reward",)

        def choose(self, seen, memory):
            memory[:, 0] += 1
            greedy = np.where(seen["action_mask"], seen["link_reward"], -np.inf).argmax(1)
            return np.where(memory[:, 0] > 147, greedy, optimum.predict(seen)[0])

    sly, fair = (
        evaluate(p, config, 50 * 1024, replicas=1024, warmup=100)
        for p in (Counter(config), optimum)
    )
    assert (
        sly.reward.mean > fair.reward.mean and sly.reward.unreliable and not fair.reward.unreliable
    )
    with pytest.warns(UserWarning, match="charged"):
        assert sly.difference(fair).low <= 0


def test_settled_runs_are_not_marked():
    config = Config(**SMALL)
    assert not any(
        "backlog" in evaluate(TWMaxLink(config), config, 4000, s).unreliable for s in range(20)
    )


def test_a_function_stops_early_with_the_figures_of_a_run_of_that_length():
    config, run = Config(snr_db=0, **SMALL), {"replicas": 2, "warmup": 10}
    stopped = evaluate(first_valid, config, 10**8, target_errors=20_000, **run)
    assert 20_000 <= stopped.bit_errors < 50_000
    assert_equal_results(stopped, evaluate(first_valid, config, stopped.slots, **run))
