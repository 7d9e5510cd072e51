"""Small random networks that mix every field. `NETWORKS=300 pytest -m "" FILE` runs more.

On the first 40, no warning and no mark excuses a wrong number.
"""

import contextlib
import os
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import baselines
from relay_env import CompactEnv, Config, RelayVectorEnv, evaluate
from tests.helpers import expects, random_valid, standard_error

COUNT, QUICK = int(os.environ.get("NETWORKS", 40)), 2
SEEDS = [pytest.param(s, marks=[pytest.mark.long] * (s >= QUICK)) for s in range(COUNT)]


# The only seeds below 40 whose config may be refused.
REFUSED = {3, 7, 30, 32}
# The optimum is checked on every network too, less these fields. It must then accept the network.
WITHOUT_AN_OPTIMUM = {
    *("arrival_rate", "queue_size", "loss_weight", "deadline", "late", "retransmit"),
    *("fairness_weight", "fairness_window", "doppler", "fading", "pilots", "feedback_delay"),
    *("coherence_slots", "rician_k", "packets"),
}


def random_fields(seed):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    z, n, m = pick(1, 1, 2), pick(1, 2, 3), pick(1, 1, 2)
    fields = {"clusters": z, "relays": n, "antennas": m, "buffer_size": m * pick(1, 2, 3)}
    fields |= {"snr_db": pick(-3, 2, 5, 8), "packet_symbols": pick(4, 16)}
    fields |= {"exchange": pick("two-way", "one-way"), "initial_fill": pick(0, 0.5, 1)}
    fields |= {"reward": pick("ber", "ber", "pep", "sum_rate", "goodput")}
    rate, doppler = {"target_rate": pick(0.25, 0.75)}, {"doppler": pick(0.02, 0.1)}
    traffic = {"arrival_rate": pick(0.1, 0.25), "queue_size": pick(1, 3)}
    places = {"cluster_positions": [(0, 1)] * z, "relay_positions": [(r / 4, 0) for r in range(n)]}
    twists = [
        *({"buffer_sharing": "relay"}, {"modulation": "qpsk"}, {"receiver": pick("zf", "mmse")}),
        *(rate, rate | {"reward": "outage"}, rate | {"packets": "ideal"}, {"retransmit": True}),
        *(
            {"csi_beta": pick(0.2, 1)},
            {"feedback_delay": pick(1, 9), **doppler},
            {"reciprocal": True},
        ),
        *(doppler, doppler | {"fading": "jakes"}, doppler | {"pilots": "overheard"}),
        *({"coherence_slots": pick(2, 3)}, {"rician_k": 2}, {"broadcast": "alamouti"}),
        *({"deadline": pick(2, 5)}, {"deadline": pick(2, 5), "late": "keep"}, {"idle": True}),
        *(traffic, traffic | {"reward": "backlog", "loss_weight": pick(1, 10)}),
        *({"delay_weight": pick(1e-3, 0.05)}, {"fairness_weight": 0.1, "fairness_window": 10}),
        {"power_levels_db": (-3, 2), "energy_weight": pick(0, 0.01)},
        *({"hop_gain_db": rng.integers(-3, 4, (2, n)).tolist()}, {"cluster_gain_db": range(z)}),
        places | {"destination_positions": [(0, -1.2)] * z},
    ]
    for index in rng.choice(len(twists), rng.integers(1, 6), replace=False):
        fields |= twists[index]
    return fields


SYSTEMS = {
    "direct": {"direct_gain_db": -2},
    "Underlay": {"mechanisms": "Underlay(cap_db=0)"},
    "Eavesdropper": {"mechanisms": "Eavesdropper(snr_db=-5)", "target_rate": 0.25, "antennas": 1},
    "AdaptiveRate": {"mechanisms": "AdaptiveRate", "target_rate": 0.25, "packets": "ideal"},
}


def config_of(seed):
    """None if it is refused, which must name one of its fields."""
    try:
        return Config(**random_fields(seed))
    except ValueError as error:
        assert any(name in str(error) for name in random_fields(seed))
        assert seed in REFUSED or seed >= 40
        return None


@expects(
    "always idling is best", "dropping groups", "hardly depends on the link", "losing groups pays"
)
@given(st.integers(0, COUNT - 1))
def test_groups_are_conserved_and_observations_lie_in_their_spaces(seed):
    if config := config_of(seed):
        check_conservation(config, seed)


def check_conservation(config, seed):
    env, rng = RelayVectorEnv(4, config, initial_fill=0), np.random.default_rng(0)
    (observation, _), balance = env.reset(seed=0), 0
    for _ in range(40):
        observation, _, _, _, info = env.step(random_valid(rng, observation))
        sent, delivered = (info["groups"] * (info["mode"] != other) for other in (1, 0))
        entered = sent if config.arrival_rate is None else info["arrived"]
        balance = balance + entered - info["lost"] - info["dropped"] - delivered
        assert (balance == info["stored"] + info["queued"]).all()
        assert observation in env.observation_space
    compact = CompactEnv(config, view_version=seed % 2)
    compact.reset(seed=0)
    for action in rng.integers(compact.action_space.n, size=20):
        observation, reward, _, _, info = compact.step(action)
        assert observation in compact.observation_space and np.isfinite(reward)
        assert not info["invalid_action"]


def is_below(reward, top):
    """Within four standard errors. A reward without an interval is granted none of its own."""
    own_error = 0 if reward.unreliable else standard_error(reward)
    return reward.mean <= top.mean + 4 * np.hypot(own_error, standard_error(top)) + 1e-6


def forecast_misses(config):
    """For each row, on the links that a greedy policy picks: earned less expected, and earned."""
    env = RelayVectorEnv(256, config, observation="full")
    (observation, _), sums = env.reset(seed=0), 0
    for _ in range(150):
        scores = np.where(observation["action_mask"], observation["expected_reward"], -np.inf)
        actions = scores[:, : config.actions - config.offers_idle].argmax(axis=1)
        observation, reward, *_, info = env.step(actions)
        earned = reward + info["penalty"] - config.energy_weight * info["energy"]
        expected = scores[np.arange(256), actions]
        sums = sums + np.where(info["invalid_action"], 0, [earned - expected, earned])
    return sums


@expects("the intervals of")
@pytest.mark.parametrize("seed", SEEDS)
def test_no_rule_beats_the_ceiling_and_predictions_come_true(seed):
    if not (config := config_of(seed)):
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        misses, earned = forecast_misses(config)
    warned = any("expected_reward" in str(warning.message) for warning in caught)
    unseen = 4 / 256 if config.target_rate else 1e-6  # a few outages that did not happen
    margin = 4 * misses.std() / 16 + 0.1 * abs(earned.mean()) + unseen
    assert abs(misses.mean()) <= margin or (warned and seed >= 40)

    top = baselines.ceiling(config)
    rules = [baselines.Greedy, baselines.MaxLink, baselines.MaxWeight, baselines.LinkBackpressure]
    for rule in rules:
        reward = evaluate(rule(config), config, 30_000, replicas=64, budget=400_000).reward
        assert is_below(reward, top) or (reward.unreliable and seed >= 40), rule


@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimum_earns_its_prediction(seed):
    if not config_of(seed):
        return
    fields = {k: v for k, v in random_fields(seed).items() if k not in WITHOUT_AN_OPTIMUM}
    if fields["reward"] in ("goodput", "backlog"):
        fields["reward"] = "sum_rate"
    if fields.get("idle"):  # under an error rate, idling would always be best
        fields["reward"] = "sum_rate"
    if "target_rate" in fields or "broadcast" in fields:
        fields.pop("csi_beta", None)
    optimal = baselines.Optimal(config := Config(**fields))
    reward, predicted = evaluate(optimal, config, 60_000).reward, optimal.predicted_reward
    margin = 4 * np.hypot(standard_error(reward), standard_error(predicted)) + 1e-6
    assert abs(reward.mean - predicted.mean) <= margin or (reward.unreliable and seed >= 40)


@expects(
    "always idling is best",
    "dropping groups",
    "hardly depends on the link",
    "has no effect",
    "losing groups pays",
    "rests on rare fades",
    "the intervals of",
)
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize(
    "seed", [pytest.param(s, marks=[pytest.mark.long] * (s > 0)) for s in range(COUNT // 2)]
)
def test_a_further_system_goes_with_every_field_or_is_refused_by_name(seed, system):
    if not config_of(seed):
        return
    try:
        config = Config(**random_fields(seed) | {"exchange": "one-way"} | SYSTEMS[system])
        check_conservation(config, seed)
        misses, earned = forecast_misses(config)
    except ValueError as error:
        assert system in str(error)
        return
    margin = 4 * misses.std() / 16 + 0.1 * abs(earned.mean()) + 4 / 256
    assert abs(misses.mean()) <= margin
    try:
        top = baselines.ceiling(config)
    except baselines.NoCeilingError as error:
        assert system in str(error) or "whole numbers" in str(error)
        top = None
    rules = [baselines.Greedy, baselines.MaxLink, baselines.MaxWeight, baselines.LinkBackpressure]
    for rule in rules:
        result = evaluate(rule(config), config, 10_000, replicas=32, budget=100_000)
        assert result.invalid_share.mean == 0
        assert top is None or is_below(result.reward, top), rule
    with contextlib.suppress(baselines.NoOptimumError):
        optimal = baselines.Optimal(config)
        reward, predicted = evaluate(optimal, config, 40_000).reward, optimal.predicted_reward
        margin = 4 * np.hypot(standard_error(reward), standard_error(predicted)) + 1e-6
        assert abs(reward.mean - predicted.mean) <= margin
