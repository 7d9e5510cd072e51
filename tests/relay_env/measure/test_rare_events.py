"""Importance sampling, and the marks on what plain slots cannot measure."""

import math
import warnings

import numpy as np
import pytest

import agents
from baselines import MWMaxLink, Optimal, RandomValid, TWMaxLink
from relay_env import Config, evaluate, scenario
from tests.helpers import first_valid, long, standard_error

THREE = Config(clusters=1, relays=3)


def rare(policy, config, slots=40_000, **options):
    return evaluate(policy, config, slots, rare_events=True, **options)


def agree(first, second):
    return abs(first.mean - second.mean) < 3.5 * math.hypot(*map(standard_error, (first, second)))


@pytest.mark.parametrize(
    ("config", "true"), [long(Config(snr_db=18), 2.42e-23), (THREE.replace(snr_db=20), 5.71e-9)]
)
@pytest.mark.long
def test_it_meets_values_from_order_statistics(config, true):
    """Those are good to 3%."""
    found = rare(MWMaxLink(config), config, 80_000).ber_bound
    assert abs(found.mean - true) < 3.5 * standard_error(found) + 0.03 * true < true / 2


def best_of(branches, snr):
    """BPSK's error on the strongest of some Rayleigh branches, by Craig's formula."""
    sines = np.sin((np.arange(2000) + 0.5) * np.pi / 4000) ** 2
    return np.prod([k / (k + snr / sines) for k in range(1, branches + 1)], axis=0).mean() / 2


@pytest.mark.parametrize(("rule", "branches"), [(MWMaxLink, 2), (RandomValid, 1)])
@pytest.mark.long
def test_a_good_and_a_poor_policy_have_their_closed_forms_at_70_db(rule, branches):
    config = Config(clusters=1, relays=2, antennas=1, buffer_size=1, exchange="one-way", snr_db=70)
    found = rare(rule(config), config).ber_bound
    assert (
        abs(found.mean - 2 * best_of(branches, 1e7)) < 3.5 * standard_error(found) < found.mean / 3
    )
    assert not found.unreliable


@pytest.mark.long
def test_a_policy_with_memory_and_unequal_links_has_its_closed_form():
    fields = {"antennas": 1, "buffer_size": 1, "exchange": "one-way", "cluster_gain_db": (0, 6)}
    config, turn = Config(clusters=2, relays=3, snr_db=35, **fields), [0]

    def in_turn(observation):
        turn[0] ^= 1
        own = np.arange(12) // 3 % 2 == turn[0]
        return (observation["distance"] * observation["action_mask"] * own).argmax()

    true = best_of(3, 10**3.5) + best_of(3, 10**4.1)
    for policy, slots in ((TWMaxLink(config), 40_000), (in_turn, 4000)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = rare(policy, config, slots, replicas=32).ber_bound
        assert abs(found.mean - true) < 3.5 * standard_error(found) < true


@pytest.mark.parametrize(
    ("build", "config"),
    [
        (MWMaxLink, THREE.replace(csi_beta=0.5, delay_weight=1e-3)),
        (MWMaxLink, THREE.replace(reciprocal=True, link_gain_db=[[0, 3, -3]])),
        (RandomValid, THREE),
        (lambda config: agents.load("TWMaxLink-v0"), scenario("TWMaxLink-v0")),
    ],
)
@pytest.mark.long
def test_at_5_db_it_agrees_with_ordinary_runs(build, config):
    weighted, plain = (
        rare(build(config), config, 30_000),
        evaluate(build(config), config, 60_000, 1),
    )
    for name in ("ber_bound", "pep", "reward"):
        assert agree(getattr(weighted, name), getattr(plain, name)), name
    assert plain.unreliable == weighted.unreliable == ()


@pytest.mark.filterwarnings("ignore:the intervals of")
@pytest.mark.long
def test_the_optimum_at_high_snr_earns_its_prediction():
    config = THREE.replace(snr_db=18)
    optimal = Optimal(config)
    found = rare(optimal, config, 100_000).reward
    assert agree(found, optimal.predicted_reward) and standard_error(found) < -found.mean / 4


def test_with_no_choice_the_optimum_at_high_snr_is_the_closed_form():
    config = Config(clusters=1, relays=3, antennas=1, buffer_size=1, exchange="one-way", snr_db=50)
    predicted = Optimal(config).predicted_reward
    assert (
        abs(predicted.mean + best_of(3, 1e5)) < 4 * standard_error(predicted) < -predicted.mean / 2
    )


@pytest.mark.parametrize("fields", [{"doppler": 0.1}, {"coherence_slots": 2}, {"rician_k": 1}])
def test_channels_with_memory_are_refused_by_name(fields):
    with pytest.raises(ValueError, match=f"rare_events needs .* independent.*{next(iter(fields))}"):
        rare(first_valid, Config(**fields))


def test_a_thin_run_is_marked_everywhere_and_warns_once():
    config = THREE.replace(snr_db=20)
    with pytest.warns(UserWarning, match="ber_bound.*rare_events=True") as caught:
        result = evaluate(MWMaxLink(config), config, 20_000)
    assert len(caught) == 1 and {"ber_bound", "pep", "reward"} <= {*result.unreliable}
    assert "delay" not in result.unreliable and "pep" in result.record()["unreliable"]
    assert (
        result.difference(result).unreliable and not result.difference(result, "delay").unreliable
    )
    assert "†" in str(result.pep) and "†" in result._repr_html_()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the intervals of")
def test_nine_in_ten_ordinary_runs_hold_the_true_value_or_are_marked():
    config, sound, marked = (
        Config(clusters=1, relays=2, antennas=1, buffer_size=1, exchange="one-way"),
        [],
        [],
    )
    for seed, snr_db in enumerate(np.linspace(10, 25, 60)):
        found = evaluate(
            MWMaxLink(config), config.replace(snr_db=snr_db), 20_000, seed, warmup=0
        ).ber_bound
        sound.append(
            found.unreliable or found.low <= 2 * best_of(2, 10 ** (snr_db / 10)) <= found.high
        )
        marked.append(found.unreliable)
    assert np.mean(sound) >= 0.9 and 0.2 < np.mean(marked) < 0.9
