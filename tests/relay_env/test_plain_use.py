"""Ids and environments serve as configs, and results describe themselves."""

import dataclasses
import pydoc
from importlib import metadata

import gymnasium as gym
import numpy as np
import pytest

import baselines
import relay_env
from relay_env import FIGURES, Config, Estimate, Result, Trial, as_config, compare, evaluate
from relay_env.measure.metrics import UNITS
from relay_env.wrappers import PerLinkObservation
from tests.helpers import first_valid

SMALL = {"clusters": 2, "relays": 3}
BRIEF = {"slots": 400, "replicas": 4, "warmup": 20}


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("MWMaxLink-v0", **SMALL),
        lambda: PerLinkObservation(gym.make("MWMaxLink-v0", **SMALL)),
        lambda: gym.make_vec("MWMaxLink-v0", 2, **SMALL),
        lambda: gym.make_vec("MWMaxLink-v0", 2, vectorization_mode="sync", **SMALL),
    ],
)
def test_an_environment_stands_for_its_network(make):
    config = Config(**SMALL)
    wanted = evaluate(baselines.MWMaxLink(config), config, **BRIEF)
    assert evaluate(baselines.MWMaxLink(make()), make(), **BRIEF) == wanted


@pytest.mark.parametrize(
    "name",
    [
        *("MWMaxLink", "TWMaxLink", "MaxLink", "MaxMax", "Greedy", "RandomValid", "MaxWeight"),
        *("MinDelayMaxLink", "CappedMaxLink", "BufferAwareMaxLink", "ChannelInversion", "Optimal"),
        *("Backpressure", "BufferState", "LinkBackpressure"),
    ],
)
def test_a_policy_of_an_id_can_be_called_in_its_environment_as_on_link_features(name):
    plain, full = gym.make("TWMaxLink-v0"), gym.make("TWMaxLink-v0", observation="full")
    by_id, by_config = (getattr(baselines, name)(c) for c in ("TWMaxLink-v0", Config(clusters=1)))
    observation, features = plain.reset(seed=0)[0], full.reset(seed=0)[0]
    for _ in range(30):
        action = by_id(observation)
        assert action == by_config.predict(features)[0]
        observation, features = plain.step(action)[0], full.step(action)[0]


def test_what_is_no_network_is_refused():
    mixed = gym.vector.SyncVectorEnv(
        [lambda snr=snr: gym.make("MWMaxLink-v0", snr_db=snr) for snr in (1, 2)]
    )
    for given, message in [
        ("MWMaxlink", "did you mean 'MWMaxLink-v0'"),
        (gym.make("CartPole-v1"), "config must be"),
        (None, "config must be"),
        (mixed, "different networks"),
    ]:
        with pytest.raises(ValueError, match=message):
            as_config(given)
    with pytest.raises(ValueError, match=r"reset\(\) returns"):
        baselines.MWMaxLink("MWMaxLink-v0")(gym.make("MWMaxLink-v0").reset())


def test_a_function_gets_the_view_of_a_compact_id_or_environment():
    def choose(observation):
        return int(observation[-1] > 0) * 5

    wanted = evaluate(choose, Config(), compact="v1", **BRIEF)
    for network in ("MWMaxLinkCompact-v1", gym.make("MWMaxLinkCompact-v1")):
        assert evaluate(choose, network, **BRIEF) == wanted
        assert next(iter(Trial(network, **BRIEF))).action_space.n == 10


def test_a_function_is_not_scored_without_the_wrappers_of_the_environment_given():
    with pytest.raises(ValueError, match=r"under PerLinkObservation.*wrap="):
        evaluate(first_valid, PerLinkObservation(gym.make("MWMaxLink-v0")), **BRIEF)


def test_an_estimate_formats_as_its_mean():
    estimate = Estimate(0.00219, 0.002, 0.003)
    assert (f"{estimate:.2e}", float(estimate)) == ("2.19e-03", 0.00219)
    assert f"{estimate}" == "0.00219 [0.002, 0.003]"
    assert -1000 * estimate == estimate * -1000 == pytest.approx((-2.19, -3, -2))
    assert np.array([estimate], float).shape == (1, 3)


def test_every_table_names_its_network_and_its_units():
    config = relay_env.scenario("MWMaxLinkDelay-v0", snr_db=3, **SMALL)
    table = compare({"a": baselines.MWMaxLink(config)}, config, **BRIEF)
    for text in (str(table), table._repr_html_(), str(table["a"]), table["a"]._repr_html_()):
        assert "MWMaxLinkDelay-v0, clusters=2, relays=3, snr_db=3 (Z=2, N=3" in text
        assert "per bit" in text and "per slot" in text
    assert set(FIGURES) <= UNITS.keys()


def test_help_describes_every_field_and_metric():
    names = {Config: Config.model_fields, Result: [f.name for f in dataclasses.fields(Result)]}
    for owner, fields in names.items():
        page = pydoc.plain(pydoc.render_doc(owner))
        assert [name for name in fields if f"      {name}: " not in page] == []
    assert "pairs of users" in Config.model_fields["clusters"].description


def test_the_version_is_the_installed_one(bench):
    assert relay_env.__version__ == metadata.version("relay-env")
    assert bench("--version").stdout == f"relay-env {relay_env.__version__}\n"
