"""What the user passed is used or refused, and no interval is shown that cannot be trusted."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch

import agents
import baselines
from relay_env import Config, Estimate, Mechanism, Trial, compare, evaluate, over_seeds, scenario
from relay_env.measure.intervals import Jackknife, share_between
from tests.helpers import expects, first_valid

SMALL = Config(clusters=2, relays=3)
RUN = {"slots": 2000, "replicas": 8}
pytestmark = pytest.mark.filterwarnings("ignore:the intervals")


class Strongest(baselines.Scheduler):
    def scores(self, observation):
        return observation["distance"]


def reversed_distances(env):
    def change(observation):
        return observation | {"distance": 1 / (1e-9 + observation["distance"])}

    return gym.wrappers.TransformObservation(env, change, env.observation_space)


def test_one_wrap_reaches_a_users_scheduler_and_none_of_ours():
    policies = {"mine": Strongest(SMALL), "paper": baselines.MWMaxLink(SMALL)}
    wrapped, bare = (
        compare(policies, SMALL, **RUN, wrap=wrap) for wrap in (reversed_distances, None)
    )
    assert wrapped["mine"].ber.mean > 5 * bare["mine"].ber.mean
    assert wrapped["paper"].ber.mean == bare["paper"].ber.mean
    with pytest.raises(ValueError, match="applies to none"):
        compare({"paper": policies["paper"]}, SMALL, wrap=reversed_distances)


@pytest.mark.parametrize("base", [baselines.Scheduler, baselines.MWMaxLink])
@pytest.mark.parametrize(("kind", "key"), [("csi", "csi_bc"), ("features", "link_reward")])
def test_a_scheduler_that_lists_no_reads_gets_every_key(base, kind, key):
    class Mine(base):
        observation = kind

        def scores(self, observation):
            return observation["distance"] + 0 * observation[key].sum()

    assert evaluate(Mine(SMALL), SMALL, **RUN).ber == evaluate(Strongest(SMALL), SMALL, **RUN).ber


@pytest.mark.parametrize(
    "build",
    [
        baselines.MWMaxLink,
        lambda config: baselines.BufferAwareMaxLink(config, knob=2),
        lambda config: agents.load("MWMaxLink-v0", config),
    ],
)
def test_our_schemes_and_agents_are_adapted_to_the_network_unless_transferred(build):
    other = SMALL.replace(bc_gain_db=6, snr_db=0)
    own = evaluate(build(other), other, **RUN).reward.mean
    assert evaluate(build(SMALL), other, **RUN).reward.mean == own
    assert evaluate(build(SMALL), other, **RUN, transfer=True).reward.mean != own


def test_what_was_solved_for_another_network_is_refused_unless_transferred():
    optimum, other = baselines.Optimal(SMALL), SMALL.replace(snr_db=8)
    with pytest.raises(ValueError, match=r"built for snr_db=5.*transfer=True"):
        evaluate(optimum, other)
    assert compare({"at 5 dB": optimum}, other, **RUN, transfer=True)["at 5 dB"].config.snr_db == 8
    with pytest.raises(ValueError, match="OptimalTimers was built for snr_db"):
        evaluate(baselines.OptimalTimers(SMALL), other)


def promptness(outcome):
    return np.where(outcome["packets"] > 0, -outcome["delay"] / 1000, 0.0)


@expects("hardly depends on the link")
def test_link_reward_is_never_shown_in_place_of_a_reward_that_it_cannot_predict():
    config = SMALL.replace(reward=promptness, observation="features")
    for show in (
        lambda: gym.make("MWMaxLink-v0", config=config),
        lambda: gym.make_vec("MWMaxLink-v0", 2, config=config, observation="full"),
        lambda: evaluate(first_valid, config),
    ):
        with pytest.raises(ValueError, match="link_reward cannot predict"):
            show()


def test_compact_true_is_the_view_of_a_compact_id():
    def first(network, compact):
        return next(iter(Trial(network, 100, replicas=2, compact=compact))).reset()[0]

    env_id = "MWMaxLinkDeadlineCompact-v1"
    np.testing.assert_array_equal(first(env_id, True), first(env_id, "v1"))
    pinned = gym.make(env_id, scales={"snr_db": 0})
    np.testing.assert_array_equal(first(pinned, "v1"), first(pinned, None))


def test_an_error_rate_that_rests_on_few_slots_is_open_above_and_prints_no_interval():
    config = Config(snr_db=18)
    result = evaluate(baselines.MWMaxLink(config), config, 20_000)
    assert result.ber_bound.low < 2.42e-23 and result.ber_bound.high == 1  # the manual's value
    assert result.reward.low == -np.inf and result.clusters[0].ber.unreliable
    assert "±" not in result.cell("ber_bound") and "[" not in str(result.ber_bound)
    greedy = evaluate(baselines.Greedy(config), config, 20_000)
    assert result.difference(greedy)[1:] == (-np.inf, np.inf)
    assert over_seeds([result, greedy]).ber_bound.high == 1


def test_a_warm_up_that_a_trial_run_has_outlasted_is_flagged():
    config = scenario("MWMaxLinkOverheard-v0")
    result = evaluate(baselines.MWMaxLink(config), config, 8000, replicas=8, warmup=500)
    assert result.unsettled and result.reward.low < -27.25 < result.reward.high  # the leaderboard's


def test_replicas_on_related_stretches_of_a_trace_have_no_interval(tmp_path):
    rng = np.random.default_rng(0)
    for held, is_open in ((1, False), (400, True)):
        arrays = {
            name: (rng.normal(0, 0.7, (8000 // held, 2, 3, *shape, 2)) @ [1, 1j]).repeat(held, 0)
            for name, shape in (("h_ma", (4, 4)), ("h_bc", (2, 2, 2)))
        }
        np.savez(file := tmp_path / f"{held}.npz", **arrays)
        config = SMALL.replace(trace=file, trace_train_share=0.5)
        assert evaluate(Strongest(config), config, 3200).sum_rate.unreliable == is_open


def test_fiellers_interval_covers_a_share_whose_gain_is_barely_known():
    rng, covered, closed = np.random.default_rng(0), 0, 0
    for _ in range(1000):
        rewards = rng.normal([0.6, 0, 1], 1.2, (32, 3))
        totals = [{"sum": own, "count": np.ones(32)} for own in rewards.T]
        share = share_between(*(Jackknife.of(lambda t: t["sum"] / t["count"], t) for t in totals))
        covered, closed = (
            covered + (share.low <= 0.6 <= share.high),
            closed + (not share.unreliable),
        )
    assert covered / 1000 > 0.95 - 3 * (0.05 * 0.95 / 1000) ** 0.5 and 700 < closed < 1000


def test_gap_closed_takes_an_upper_bound_and_is_open_without_a_gap():
    results = compare(
        {"paper": baselines.MWMaxLink(SMALL), "mine": baselines.Greedy(SMALL)}, SMALL, 20_000
    )
    paper, mine = results.values()
    top = paper.reward.mean + 2 * (mine.reward.mean - paper.reward.mean)
    assert mine.gap_closed(paper, Estimate(top, top, top)).mean == pytest.approx(0.5)
    assert mine.gap_closed(paper, paper).unreliable


@pytest.mark.parametrize("deterministic", [True, False])
def test_evaluation_leaves_every_generator_as_it_found_it(deterministic):
    def drawing(observation):
        random.random(), np.random.random(), torch.rand(1)  # noqa: NPY002
        return first_valid(observation)

    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return random.getstate(), legacy[1].tolist(), legacy[2], torch.get_rng_state().tolist()

    before = states()
    evaluate(drawing, SMALL, 20, replicas=2, warmup=0, deterministic=deterministic)
    assert states() == before


@pytest.mark.parametrize("name", ["ber_low", "mine_high", "policy", "slots", "gap_closed"])
def test_a_metric_cannot_take_another_column(name):
    def figures(self, network, slot):
        return {"mine": slot["rate"], name: slot["rate"]}

    config = SMALL.replace(
        mechanisms=type("Meter", (Mechanism,), {"figures": figures, "__module__": __name__})
    )
    with pytest.raises(ValueError, match=f"called '{name}'"):
        evaluate(Strongest(config), config, 10**9)  # at once, and not after the run


def test_parked_counts_the_users_queues():
    config = scenario("MWMaxLinkTraffic-v0", arrival_rate=0.5)
    result = evaluate(lambda _: config.actions - 1, config, 400, replicas=2, warmup=200)
    assert result.parked.mean == 5 * 8
