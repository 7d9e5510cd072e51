"""Each pair of built-in mechanisms keeps the physics of both, or is refused."""

import itertools

import numpy as np
import pytest

import baselines
from relay_env import RelayVectorEnv, mechanisms, scenario
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.simulator import Simulator
from tests.helpers import random_valid

TARGET, DEADLINE, CAP_DB = 0.5, 5, -3
BASE = scenario("OneWayMaxLink-v0", clusters=2, target_rate=TARGET, reward="goodput")
SHORT = mechanisms.ShortPackets(symbols=50, bits=100)
ADDED = {
    "AdaptiveRate": {"packets": "ideal", "mechanisms": [mechanisms.AdaptiveRate()]},
    "Battery": {"idle": True, "mechanisms": [mechanisms.Battery(capacity=2, harvest=0.2)]},
    "Deadline": {"deadline": DEADLINE},
    "Eavesdropper": {"mechanisms": [mechanisms.Eavesdropper(snr_db=3)]},
    "Fairness": {"fairness_weight": 0.1, "fairness_window": 10},
    "IdealPackets": {"packets": "ideal"},
    "Nakagami": {"mechanisms": [mechanisms.Nakagami(m=2)]},
    "Outage": {},
    "OverheardPilots": {"pilots": "overheard", "doppler": 0.05},
    "PowerLevels": {"power_levels_db": (-3, 0)},
    "QuantisedCSI": {"mechanisms": [mechanisms.QuantisedCSI(bits=3)]},
    "Retransmission": {"retransmit": True},
    "ShortPackets": {"packets": "ideal", "mechanisms": [SHORT]},
    "Traffic": {"arrival_rate": 0.3},
    "Underlay": {"mechanisms": [mechanisms.Underlay(cap_db=CAP_DB)]},
}


def network_of(*names):
    listed = [each for name in names for each in ADDED[name].get("mechanisms", ())]
    fields = {key: value for name in names for key, value in ADDED[name].items()}
    return BASE.replace(**fields | {"mechanisms": listed})


def test_every_built_in_mechanism_is_paired():
    """Those that declare joint actions meet the others in `test_joint.py`."""
    assert sorted([*ADDED, "NOMA", "SuccessiveRelaying"]) == sorted(mechanisms.__all__)


REFUSED = {
    ("AdaptiveRate", "Eavesdropper"): r"Eavesdropper.*AdaptiveRate",
    ("AdaptiveRate", "ShortPackets"): "errors are those of one group",
    ("Nakagami", "OverheardPilots"): "CSI would be scaled",
    ("Nakagami", "QuantisedCSI"): "CSI would be scaled",
}
PAIRS = [pair for pair in itertools.combinations(ADDED, 2) if pair not in REFUSED]


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_keeps_the_laws_of_both(pair):
    config, rows, rng = (
        network_of(*pair).replace(initial_fill=0),
        np.arange(8),
        np.random.default_rng(0),
    )
    simulator = Simulator(config, 8)
    before = simulator.reset(Episode(replica_keys(0, 8)))
    served, held = np.ones((8, 2)), np.zeros(8)
    for _ in range(60):
        actions = random_valid(rng, before)
        after, _, slot = simulator.step(actions)
        link, groups = actions % (2 * config.links), slot["groups"]
        delivered = groups * (slot["mode"] == 1)
        assert (groups * TARGET <= slot["weakest_rate"] + 1e-5).all()
        assert "AdaptiveRate" in pair or groups.max() <= 1
        entered = slot["arrived"] - slot["lost"] if "Traffic" in pair else groups - delivered
        held += entered - delivered - slot["dropped"]
        np.testing.assert_array_equal(held, slot["stored"] + slot["queued"])
        if "Battery" in pair:
            spent = (slot["mode"] == 1)[:, None] & (slot["relay"][:, None] == range(config.relays))
            gained = after["charge"] - before["charge"] + spent
            assert np.isin(gained, (0, 1)).all() and (after["charge"] >= 0).all()
        if "Deadline" in pair:
            assert slot["latency"].max() <= DEADLINE
        if "Eavesdropper" in pair:
            overheard = (4 ** before["eavesdropper_rate"][rows, link] - 1) * slot["energy"]
            secrecy_rate = slot["rate"] - np.log2(1 + overheard) / 2
            assert (groups * TARGET <= secrecy_rate + 1e-4)[groups > 0].all()
        if "Underlay" in pair:  # the share is the most power that the cap allows
            assert (slot["energy"] <= before["power_share"][rows, link] + 1e-6).all()
        if "Retransmission" in pair or "IdealPackets" in pair:
            assert not slot["bit_errors"].any()
        if "Fairness" in pair:
            served *= 0.9
            served[rows, slot["cluster"]] += delivered
            np.testing.assert_allclose(after["service"], served / served.sum(1)[:, None], 1e-4)
        before = after


def test_pairs_that_are_not_modelled_are_refused():
    for pair, cause in REFUSED.items():
        with pytest.raises(ValueError, match=cause):
            network_of(*pair)
    with pytest.raises(ValueError, match="above 0 dB would pass the cap"):
        network_of("Underlay").replace(power_levels_db=(0, 3))


def test_max_ratio_allows_for_the_power_that_an_underlay_leaves():
    config = network_of("Underlay", "Eavesdropper").replace(packets="ideal")
    envs = RelayVectorEnv(64, config)
    observation, _ = envs.reset(seed=0)
    snrs = observation["distance"] / 4 * 10 ** (config.snr_db / 10)
    overheard = (4 ** observation["eavesdropper_rate"] - 1) * observation["power_share"]
    best = (observation["action_mask"] * (1 + snrs) / (1 + overheard)).argmax(axis=1)
    np.testing.assert_array_equal(baselines.MaxRatio(config)(observation), best)
