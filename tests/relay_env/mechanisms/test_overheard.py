"""Jakes fading, overheard pilots, and what is predicted from them."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import j0
from scipy.stats import kstest

from baselines import SoundingBonus
from relay_env import CompactEnv, RelayEnv, channel_views, scenario
from tests import literal
from tests.helpers import assert_same, random_valid, seen_channels

ID = "MWMaxLinkOverheard-v0"
SMALL = scenario(ID, clusters=2, relays=3, arrival_rate=0.2, observation="full")


@pytest.mark.parametrize("doppler", [0.005, 0.02, 0.03, 0.2])
def test_jakes_fading_has_bessels_correlation_and_stays_rayleigh(doppler):
    h = seen_channels(128, 120, clusters=2, relays=5, fading="jakes", doppler=doppler)[0]
    h = h.reshape(120, -1)
    for start in (0, 61):
        found = (h[start : start + 51] * h[start].conj()).mean(axis=1)
        assert np.abs(found - j0(2 * np.pi * doppler * np.arange(51))).max() < 0.03
        assert kstest(np.abs(h[start + 7]) ** 2, "expon").pvalue > 1e-3


@pytest.mark.parametrize("fields", [{}, {"csi_beta": 0.3}, {"fading": "first-order"}], ids=str)
def test_a_link_is_seen_as_it_was_when_it_was_last_sounded(fields):
    config = SMALL.replace(**fields)
    env, told = RelayEnv(config), RelayEnv(config, pilots="all")
    (seen, _), (truth, _), rng = env.reset(seed=3), told.reset(seed=3), np.random.default_rng(0)
    known, ages = [h.copy() for h in channel_views(truth, config)], np.zeros((2, 2, 3))
    distance = truth["distance"][:12].reshape(2, 2, 3).copy()
    for _ in range(80):
        for mine, theirs in zip(channel_views(seen, config), known, strict=True):
            np.testing.assert_array_equal(mine, theirs)
        np.testing.assert_array_equal(seen["distance"][:12], distance.ravel())
        np.testing.assert_array_equal(seen["csi_age"], ages.ravel())
        np.testing.assert_array_equal(seen["action_mask"], truth["action_mask"])
        if (action := int(random_valid(rng, seen))) < 12:
            links = literal.sounded(config, *np.unravel_index(action, (2, 2, 3)))
            ages[links], distance[links] = 0, truth["distance"][:12].reshape(2, 2, 3)[links]
            for mode, now in enumerate(channel_views(truth, config)):
                known[mode][links[mode]] = now[links[mode]]
        ages += 1
        (seen, *outcome), (truth, *same) = env.step(action), told.step(action)
        assert outcome == same


@pytest.mark.parametrize("kind", [RelayEnv, CompactEnv])
def test_nothing_of_an_unsounded_link_leaks(kind):
    """Only cluster 0 has traffic, so cluster 1's MA links may be anything."""
    first, second = (kind(SMALL.replace(arrival_rate=(0.5, 0))) for _ in range(2))
    first.reset(seed=1), second.reset(seed=1)
    channels = second.simulator.channels
    advance = channels.advance

    def disturbed():
        advance()
        channels.true[0, : 32 * 6].reshape(32, 6)[:, 3:] *= -3

    channels.advance = disturbed
    for _ in range(40):
        action = int(first.action_masks().argmax())
        (one, *outcome), (other, *same) = first.step(action), second.step(action)
        assert outcome == same
        assert_same(*(o if isinstance(o, dict) else {"": o} for o in (one, other)))


def played(key, choose):
    env = gym.make_vec(ID, 128, observation="features")
    (observation, _), rows, found = env.reset(seed=0), np.arange(128), []
    for _ in range(300):
        actions = choose(observation)
        before = observation[key][rows, actions], observation["csi_age"][rows, actions % 100]
        observation, *_, info = env.step(actions)
        found.append(np.array([*before, info["moved"], rows])[:, ~info["idle"]])
    return np.hstack(found)


def assert_calibrated(chance, moved, rows):
    """Rows are independent. The slack is for the union bound on a word's error."""
    misses = np.bincount(rows.astype(int), moved - chance, 128)
    assert (
        abs(misses.sum()) < 4 * misses.std() * 128**0.5 + 0.02 * len(chance) and len(chance) > 200
    )


def test_link_success_is_calibrated_at_every_age():
    noise = np.random.default_rng(0).random
    scores = lambda o: (0.01 + o["link_success"] + noise((128, 101))) * o["action_mask"]  # noqa: E731
    chance, age, moved, rows = played("link_success", lambda o: scores(o).argmax(axis=1))
    for own in (age <= 2, (age > 2) & (age <= 6), (age > 6) & (age <= 15), age > 15):
        assert_calibrated(chance[own], moved[own], rows[own])


@pytest.mark.long
def test_tracking_is_calibrated_and_knows_more():
    rule = SoundingBonus(scenario(ID))
    chance, _, moved, rows = played("tracked_success", lambda o: rule.predict(o)[0])
    for own in (chance < 0.3, (chance >= 0.3) & (chance < 0.7), chance >= 0.7):
        assert_calibrated(chance[own], moved[own], rows[own])
    last_alone = played("link_success", lambda o: rule.predict(o)[0])[0]
    assert ((moved - chance) ** 2).mean() < 0.9 * ((moved - last_alone) ** 2).mean()


def test_the_compact_twin_can_sound_any_relay():
    env = gym.make(ID.replace("-v", "Compact-v"), initial_fill=1).unwrapped
    relays = set()
    for action in range(env.action_space.n):
        env.reset(seed=0)
        info = env.step(action)[4]
        relays |= {info["relay"]} if info["mode"] and not info["idle"] else set()
    assert relays == set(range(10))
