import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import baselines
from baselines import (
    BufferAwareMaxLink,
    FairMaxLink,
    Greedy,
    MWMaxLink,
    RandomValid,
    TWMaxLink,
    TWMaxMin,
)
from baselines.scheduler import best_valid
from relay_env import Config, RelayEnv, RelayVectorEnv, evaluate, scenario
from tests import reference
from tests.helpers import expects, random_valid

SCHEMES = {"MW-Max-Link": MWMaxLink, "TW-Max-Link": TWMaxLink, "TW-Max-Min": TWMaxMin}


def played(rule, config, slots):
    """(observation, (mode, cluster, relay)) for each slot, with no state passed to the policy."""
    env, policy = RelayEnv(config), rule(config)
    observation, _ = env.reset(seed=0)
    for _ in range(slots):
        action, _ = policy.predict(observation)
        yield observation, np.unravel_index(action, (2, config.clusters, config.relays))
        observation = env.step(action)[0]


@pytest.mark.parametrize("row", reference.ROWS, ids=lambda row: "-".join(list(row.values())[:4]))
def test_the_reference_simulation_is_matched(row):
    fields = {name: row[name] for name in ("clusters", "csi_beta", "snr_db")}
    config = scenario(row["scheme"].replace("-", "") + "-v0", **fields)
    reference.assert_matches(
        row, evaluate(SCHEMES[row["scheme"]](config), config, 150_000).figures()
    )


@pytest.mark.parametrize(("clusters", "expected"), [(1, 2.19), (5, 2.01), (10, 1.94)])
def test_the_balance_constant_has_the_reference_value(clusters, expected):
    assert baselines.balance_constant(Config(clusters=clusters)) == pytest.approx(
        expected, abs=0.015
    )


def test_the_balance_constant_follows_the_gains():
    assert baselines.balance_constant(Config(ma_gain_db=10)) == pytest.approx(20.1, abs=0.15)


def test_mw_max_link_follows_the_papers_steps():
    balance = baselines.balance_constant(Config())
    for observation, chosen in played(MWMaxLink, Config(), 300):
        ma, bc = (observation["distance"] * observation["action_mask"]).reshape(2, 5, 10)
        mode = 0 if ma.max() >= balance * bc.max() else 1
        assert chosen == (mode, *np.unravel_index((ma, bc)[mode].argmax(), (5, 10)))


def test_tw_max_link_gives_each_cluster_one_slot_in_turn():
    assert [link[1] for _, link in played(TWMaxLink, Config(clusters=3), 7)] == [
        0,
        1,
        2,
        0,
        1,
        2,
        0,
    ]


@expects("broadcast is then blind")
def test_tw_max_min_answers_from_the_relay_that_it_chose():
    slots = list(played(TWMaxMin, Config(clusters=3), 40))
    for turn, ((observation, first), (_, second)) in enumerate(
        zip(slots[::2], slots[1::2], strict=True)
    ):
        relay = observation["distance"].reshape(2, 3, 10)[:, turn % 3].min(axis=0).argmax()
        assert (first, second) == ((0, turn % 3, relay), (1, turn % 3, relay))


@expects("broadcast is then blind", "dropping groups")
@given(
    st.sampled_from(
        [
            *SCHEMES.values(),
            Greedy,
            RandomValid,
            BufferAwareMaxLink,
            FairMaxLink,
            baselines.DeadlineMaxLink,
        ]
    ),
    st.fixed_dictionaries(
        {
            "clusters": st.sampled_from([1, 3]),
            "relays": st.sampled_from([1, 4]),
            "buffer_size": st.integers(2, 6),
            "buffer_sharing": st.sampled_from(["cluster", "relay"]),
            "initial_fill": st.sampled_from([0, 1]),
            "deadline": st.sampled_from([1, 3, 1000]),
            "snr_db": st.sampled_from([-30, 60]),
        }
    ),
)
def test_no_rule_takes_a_masked_action_even_when_it_is_overruled(rule, fields):
    env = RelayVectorEnv(4, **fields, fairness_weight=1, observation="features", packet_symbols=1)
    policy, (observation, _), state, rng = (
        rule(env.config),
        env.reset(seed=0),
        None,
        np.random.default_rng(0),
    )
    for _ in range(30):
        actions, state = policy.predict(observation, state)
        assert observation["action_mask"][np.arange(4), actions].all()
        observation = env.step(
            np.where(rng.random(4) < 0.2, random_valid(rng, observation), actions)
        )[0]


@given(st.data(), st.sampled_from([np.float32, np.float64]))
def test_the_best_valid_action_is_valid_whatever_the_scores(data, precision):
    scores = data.draw(arrays(precision, (3, 37)))[:, ::-1]
    allowed = data.draw(arrays(bool, (3, 37))) | (np.arange(37) == 20)
    scores = np.where(allowed & np.isnan(scores), -np.inf, scores)  # a valid NaN is refused
    for row, mask, best in zip(scores, allowed, best_valid(scores, allowed), strict=True):
        assert mask[best] and not (row[mask] > np.fmax(row[best], -1e38)).any()


def test_scores_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(2, 4\), found \(4,\)"):
        best_valid(np.zeros(4), np.ones((2, 4), bool))


def test_the_random_rule_is_uniform_over_valid_actions():
    observation = {
        "action_mask": np.tile(np.int8([1, 0, 1, 1]), (9000, 1)),
        "buffer": np.zeros((9000, 2)),
    }
    counts = np.bincount(RandomValid(Config(clusters=2, relays=1)).predict(observation)[0])
    np.testing.assert_allclose(counts, [3000, 0, 3000, 3000], atol=4 * np.sqrt(2000))


def test_the_buffer_knob_trades_errors_for_delay():
    config = Config()
    runs = [evaluate(BufferAwareMaxLink(config, knob), config, 30_000) for knob in (0, 0.5, 4)]
    assert runs[0].reward.mean == pytest.approx(
        evaluate(MWMaxLink(config), config, 30_000).reward.mean, rel=1e-3
    )
    assert runs[0].delay.low > runs[1].delay.high and runs[1].delay.low > runs[2].delay.high
    assert runs[0].ber_bound.high < runs[1].ber_bound.low < runs[2].ber_bound.low


def test_max_link_starves_the_far_cluster_and_the_fair_rule_does_not():
    config = scenario("MWMaxLinkUneven-v0")
    plain, fair = (
        evaluate(rule, config, 20_000).clusters[4].share
        for rule in (MWMaxLink(config), FairMaxLink(config, 2))
    )
    assert plain.high < 0.01 and fair.low > 0.08


@expects("broadcast is then blind")
@pytest.mark.parametrize("rule", SCHEMES.values())
def test_rules_run_in_stable_baselines_evaluate_policy(rule):
    env = Monitor(gym.make("MWMaxLink-v0"))
    env.reset(seed=0)
    returns, _ = evaluate_policy(rule(Config()), env, 4, return_episode_rewards=True)
    assert np.mean(returns) / 1000 == pytest.approx(
        evaluate(rule(Config()), Config(), 20_000).reward.mean, rel=0.15
    )


def test_a_rule_refuses_an_observation_that_it_cannot_read():
    observation, _ = RelayEnv().reset(seed=0)
    with pytest.raises(ValueError, match="observation='features'"):
        Greedy(Config()).predict({key: observation[key] for key in observation if "csi" not in key})
    with pytest.raises(ValueError, match="built for"):
        MWMaxLink(Config(clusters=1)).predict(observation)


def test_a_nan_score_of_a_valid_action_is_refused():
    class Broken(baselines.Scheduler):
        def scores(self, observation):
            return np.where(np.arange(self.config.actions) == 1, np.nan, observation["distance"])

    with pytest.raises(ValueError, match="NaN"):
        evaluate(Broken(Config()), Config(), 10)


def a_tenth_of_the_rate(outcome):
    return outcome["rate"] / 10


def packets_delivered(outcome):
    return outcome["packets"]


def test_an_own_reward_is_previewed_if_it_can_be_and_else_says_so():
    configs = (Config(clusters=2, relays=3, reward=r) for r in (a_tenth_of_the_rate, "sum_rate"))
    own, built_in = (evaluate(baselines.Greedy(c), c, 4000).sum_rate.mean for c in configs)
    assert own == pytest.approx(built_in, rel=1e-4)
    with pytest.raises(ValueError, match="link_reward cannot predict"):
        baselines.Greedy(Config(reward=packets_delivered))


@given(st.integers(1, 70), st.integers(0, 100))
def test_the_best_valid_action_is_the_first_of_the_highest(width, seed):
    rng = np.random.default_rng(seed)
    scores, mask = rng.integers(-3, 3, (9, width)), rng.random((9, width)) < 0.6
    expected = np.where(mask, scores, -9).argmax(axis=1)
    for kind in (np.float32, np.float64):
        assert best_valid(scores.astype(kind), mask).tolist() == expected.tolist()


@pytest.mark.filterwarnings("ignore:the intervals of")
def test_a_users_variant_of_a_rule_sees_the_ages_that_the_rule_itself_ignores():
    config, widths = Config(clusters=2, relays=2), set()

    class Variant(MWMaxLink):
        def scores(self, observation):
            widths.add(observation["age"].shape[1])
            return MWMaxLink.scores(self, observation)

    patched = MWMaxLink(config)
    patched.scores = Variant(config).scores
    rewards = {
        evaluate(p, config, 200).reward for p in (Variant(config), patched, MWMaxLink(config))
    }
    assert widths == {config.buffers * config.depth} and len(rewards) == 1
