"""Gains, axes, whole counts, queues and declarations, each against a formula or a plain network."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import baselines
import relay_bench
from relay_env import (
    Axis,
    Config,
    Declaration,
    Gain,
    Mechanism,
    Metric,
    Observed,
    channel_views,
    evaluate,
    field,
    scenario,
)
from relay_env.channels.seeding import Episode, replica_keys
from relay_env.simulator import Simulator
from tests.helpers import assert_near

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of", "ignore:.*hardly depends")
SMALL = Config(clusters=2, relays=3, packet_symbols=20, observation="full")
ONE_LINK = scenario("OneWayMaxLink-v0", relays=1, packets="ideal", reward="goodput", initial_fill=0)


def play(config, slots=30, rows=3):
    """Observations, rewards and outcomes under random actions, of which a few are masked."""
    simulator, rng, steps = Simulator(config, rows), np.random.default_rng(0), []
    batch = simulator.reset(Episode(replica_keys(0, rows)))
    for slot in range(slots):
        mask = batch["action_mask"]
        actions = (rng.random(mask.shape) + mask * (slot % 9 > 0)).argmax(axis=1)
        after, reward, outcome = simulator.step(actions)
        steps.append((batch, actions, reward, outcome))
        batch = after
    return steps


class Scale(Mechanism):
    power: float = 1.0
    path: float = 1.0
    noise: float = 1.0

    def gain(self, network):
        return Gain(self.power, self.path, self.noise)


class WeakRelay(Mechanism):
    def gain(self, network):
        return Gain(path=np.array([1, 0.1, 1]).reshape(1, 1, 1, 3))


def assert_same_links(first, second):
    for (ours, _, reward, _), (theirs, _, other, _) in zip(play(first), play(second), strict=True):
        for key in ("distance", "csi_ma", "csi_bc", "link_reward", "action_mask"):
            if key in ours:
                np.testing.assert_allclose(
                    ours[key], theirs[key], rtol=2e-3, atol=1e-5, err_msg=key
                )
        np.testing.assert_allclose(reward, other, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"csi_beta": 0.5, "observation": "csi"},
        {"coherence_slots": 4},
        {"doppler": 0.05, "feedback_delay": 2, "observation": "features"},
        {"doppler": 0.05, "pilots": "overheard", "observation": "csi"},
        {"power_levels_db": (-3, 3), "target_rate": 3},
    ],
    ids=str,
)
def test_a_path_gain_is_a_gain_in_db_and_never_compounds(fields):
    config = SMALL.replace(**fields)
    assert_same_links(
        config.replace(mechanisms=WeakRelay), config.replace(relay_gain_db=(0, -10, 0))
    )


def test_power_and_noise_act_as_a_power_level_and_only_power_costs_energy():
    config = SMALL.replace(csi_beta=0.5, observation="features")
    louder = play(config.replace(power_levels_db=(10,), energy_weight=0.01))
    by_power = play(config.replace(mechanisms=Scale(power=10), energy_weight=0.01))
    by_noise = play(config.replace(mechanisms=Scale(noise=0.1), energy_weight=0.1))
    for expected, powered, quiet in zip(louder, by_power, by_noise, strict=True):
        for found in (powered, quiet):
            np.testing.assert_allclose(found[2], expected[2], rtol=1e-3)
            np.testing.assert_allclose(
                found[0]["link_reward"], expected[0]["link_reward"], rtol=1e-3
            )
        np.testing.assert_allclose(powered[3]["energy"], expected[3]["energy"])
        np.testing.assert_allclose(10 * quiet[3]["energy"], expected[3]["energy"])


class Inversion(Mechanism):
    def gain(self, network):
        ma, bc = network.channels()
        return Gain(power=4 / np.abs(np.stack([ma[..., 0, 0], bc[..., 0, 0, 0]], axis=1)) ** 2)


def test_a_gain_reads_the_unscaled_channels():
    config = ONE_LINK.replace(mechanisms=Inversion, coherence_slots=3, observation="csi")
    for batch, *_ in play(config):
        np.testing.assert_allclose(np.abs(channel_views(batch, config).ma), 2, rtol=1e-5)


class WeakUplink(Mechanism):
    def gain(self, network):
        return Gain(path=np.array([0.25, 1]).reshape(1, 2, 1, 1))


def test_the_balance_constant_follows_a_gain():
    scaled = baselines.balance_constant(SMALL.replace(mechanisms=WeakUplink))
    assert scaled == pytest.approx(baselines.balance_constant(SMALL) / 4, rel=0.01)


class Rates(Mechanism):
    """The scheduler picks 1, 2 or 3 groups, which get through if the link's rate allows."""

    keeps = ("levels", "chances", "bits")

    def declare(self, config):
        return Declaration(axis=Axis("groups", (1, 2, 3), cost=(0, 0.01, 0.02)))

    def chances(self, links):
        return links.chosen("groups") * (links.link_rates() >= links.chosen("groups"))

    def counts(self, network, slot):
        groups = network.chosen(slot, "groups").astype(int)
        return groups * (slot["rate"] >= groups)


class AtMost(Mechanism):
    groups: int = 2

    def counts(self, network, slot):
        return self.groups


@settings(max_examples=12)
@given(st.integers(1, 5), st.integers(1, 4), st.booleans(), st.sampled_from([None, "drop", "keep"]))
def test_a_hop_moves_the_least_of_the_answers_the_room_and_the_backlog(size, most, arrives, late):
    fields = {"buffer_size": size, "target_rate": None, "snr_db": 20, "observation": "features"}
    fields |= {"arrival_rate": 0.9, "queue_size": 3} if arrives else {}
    fields |= {"deadline": 3, "late": late} if late else {}
    config = ONE_LINK.replace(mechanisms=[Rates, AtMost(groups=most)], **fields)
    for batch, actions, reward, outcome in play(config):
        level = np.rint(batch["buffer"][:, 0] * size)
        waiting = np.rint(batch["queue"][:, 0] * 3) if arrives else size
        can = np.where(actions % 2, level, np.minimum(size - level, waiting))
        sent = ~(outcome["idle"] | outcome["invalid_action"])
        asked = (actions // 2 + 1) * (outcome["weakest_rate"] >= actions // 2 + 1) * sent
        np.testing.assert_array_equal(outcome["groups"], np.minimum(np.minimum(asked, most), can))
        np.testing.assert_array_equal(outcome["packets"], outcome["groups"] * outcome["mode"])
        oldest_first = batch["age"][np.arange(size) < outcome["packets"][:, None]]
        assert outcome["late_packets"].sum() == (oldest_first > 3).sum() * (late == "keep")
        earned = outcome["packets"] - outcome["late_packets"] - 0.01 * (actions // 2)
        np.testing.assert_allclose(reward[sent], earned[sent], atol=1e-12)


def test_each_group_of_a_hop_has_its_own_delay():
    """Groups enter in slots 0, 1 and 2, and leave together in slot 3."""

    def policy(observation):
        return 5 if observation["buffer"][0] == 1 else 0

    config = ONE_LINK.replace(mechanisms=Rates, buffer_size=3, target_rate=None, snr_db=80)
    result = evaluate(policy, config, 800, replicas=2, warmup=0)
    assert (result.throughput.mean, result.delay.mean, result.delay_p99.mean) == (0.75, 2, 3)
    assert result.clusters[0].delay.mean == 2


def test_a_predicted_reward_counts_the_groups_and_the_cost_of_the_axis():
    config = ONE_LINK.replace(mechanisms=Rates, target_rate=None, snr_db=80, buffer_size=4)
    for batch, *_ in play(config.replace(observation="features")):
        for predicted, fill in zip(batch["link_reward"], batch["buffer"][:, 0], strict=True):
            expected = np.minimum([1, 2, 3], 4 * fill) - [0, 0.01, 0.02]
            np.testing.assert_allclose(predicted[1::2], expected, atol=1e-6)
            np.testing.assert_allclose(predicted[::2], [0, -0.01, -0.02], atol=1e-6)


def test_max_weight_takes_the_highest_rate_that_gets_through():
    config = ONE_LINK.replace(mechanisms=Rates, target_rate=None, snr_db=80, buffer_size=3)
    assert evaluate(baselines.MaxWeight(config), config, 800, replicas=2).throughput.mean == 1.5


def test_several_groups_need_ideal_packets():
    with pytest.raises(ValueError, match=r"AtMost: counts\(\) gave 2.*packets='ideal'"):
        play(SMALL.replace(mechanisms=AtMost))


class OnlyFastBroadcasts(Rates):
    def allows(self, network):
        return np.array([[1, 0], [1, 0], [1, 1]], bool).reshape(1, 3, 2, 1, 1)


def test_a_mask_may_depend_on_the_axis_and_baselines_keep_to_it():
    config = ONE_LINK.replace(mechanisms=OnlyFastBroadcasts, target_rate=None, snr_db=30)
    assert not any(batch["action_mask"][:, [1, 3]].any() for batch, *_ in play(config))
    result = evaluate(baselines.MaxLink(config), config, 2000)
    assert result.invalid_share.mean == 0 and result.throughput.mean > 0


def test_two_axes_multiply_and_the_first_changes_slowest():
    config = ONE_LINK.replace(mechanisms=Rates, target_rate=None, power_levels_db=(0, 10))
    assert config.actions == 12 and config.energies.tolist() == [1, 1, 1, 10, 10, 10]


class DropOldest(Mechanism):
    declares: bool = True

    def declare(self, config):
        return Declaration(drops=self.declares)

    def after(self, network, slot):
        network.buffers.drop(network.buffers.levels == network.buffers.capacity)


def test_dropped_groups_leave_and_are_counted():
    config = ONE_LINK.replace(mechanisms=DropOldest, buffer_size=2, snr_db=80)
    steps = play(config, 200)
    stored, left, dropped = (
        sum(int(part(outcome).sum()) for *_, outcome in steps)
        for part in (
            lambda o: o["groups"] * (1 - o["mode"]),
            lambda o: o["packets"],
            lambda o: o["dropped"],
        )
    )
    assert dropped and stored == left + dropped + steps[-1][3]["stored"].sum()
    assert max(outcome["stored"].max() for *_, outcome in steps) == 1
    always_stores = evaluate(lambda observation: 0, config, 400, replicas=2, warmup=4)
    assert always_stores.drop_rate.mean == 1


def test_dropping_must_be_declared():
    with pytest.raises(ValueError, match=r"DropOldest.*Declaration\(drops=True\)"):
        play(SMALL.replace(mechanisms=DropOldest(declares=False)))


class Bursts(Mechanism):
    def declare(self, config):
        return Declaration(source_queue_size=4)

    def arrivals(self, network):
        return 2.5 * (network.uniform("burst", 1) < 0.2)

    def after(self, network, slot):
        ages, levels = network.sources.ages, network.sources.levels
        assert ((ages >= 0).sum(axis=2) == levels).all() and (np.diff(ages) <= 0).all()


def test_a_users_arrivals_fill_the_source_queues():
    """Half a group arrives in a slot, and all that are not lost are delivered."""
    config = ONE_LINK.replace(mechanisms=Bursts, snr_db=80)
    result = evaluate(baselines.MaxWeight(config), config, 40_000)
    assert_near(result.throughput, 0.5 * (1 - result.loss_rate.mean))
    assert "latency" in str(result)


@pytest.mark.parametrize(
    ("mechanism", "cause"),
    [
        (Scale, "Scale"),
        (AtMost, "whole numbers|AtMost"),
        (DropOldest, "DropOldest"),
        (Bursts, "Bursts"),
    ],
)
def test_solvers_refuse_a_power_that_they_were_not_taught(mechanism, cause):
    config = ONE_LINK.replace(mechanisms=mechanism)
    with pytest.raises(baselines.NoCeilingError, match=cause):
        baselines.ceiling(config)
    with pytest.raises(baselines.NoOptimumError, match=cause):
        baselines.Optimal(config.replace(reward="outage"))


def test_a_forecast_under_a_gain_is_refused():
    with pytest.raises(ValueError, match="Scale, which scales the links"):
        play(SMALL.replace(mechanisms=Scale, csi_beta=0.5))


class Tank(Mechanism):
    capacity: int = field(3, "In litres.", ge=1)

    def declare(self, config):
        return Declaration(
            shows={"litres": Observed("row", 0, self.capacity)},
            info={"spilled": int},
            metrics={"fill": Metric("Mean fill", "litres", 0, self.capacity)},
        )

    def observe(self, network):
        return {"litres": np.full(network.rows, self.capacity)}

    def info(self, network, slot):
        return {"spilled": slot["relay"] + self.capacity}

    def figures(self, network, slot):
        return {"fill": np.full(network.rows, self.capacity)}


def test_a_field_is_set_and_reset_by_its_mechanisms_name():
    env = gym.make("TWMaxLink-v0", mechanisms=Tank, **{"Tank.capacity": 5})
    assert env.reset(seed=0)[0]["litres"] == 5 and gym.make(env.spec).reset()[0]["litres"] == 5
    for capacity in (2, 5):
        observation, info = env.reset(options={"Tank.capacity": capacity})
        assert observation["litres"] == capacity and info["spilled"] == 0
        assert env.step(1)[4]["spilled"] == 1 + capacity
    with pytest.raises(ValueError, match="would change the spaces"):
        env.reset(options={"Tank.capacity": 6})
    with pytest.raises(ValueError, match=r"Tank.*capacity"):
        env.reset(options={"Tank.capacty": 2})


def test_declared_info_reaches_a_batch():
    envs = gym.make_vec("TWMaxLink-v0", 2, mechanisms=Tank, max_episode_steps=1)
    envs.reset(seed=0)
    assert envs.step(np.array([0, 2]))[4]["spilled"].tolist() == [3, 5]
    assert envs.step(np.array([0, 2]))[4]["spilled"].tolist() == [0, 0]  # this step only resets


def test_a_declared_metric_has_its_unit_in_tables_and_plots():
    configs = [scenario("TWMaxLink-v0", mechanisms=Tank(capacity=size)) for size in (1, 4)]
    results = [evaluate(baselines.MWMaxLink(c), c, 512, warmup=0) for c in configs]
    assert "litres" in str(results[0])
    axes = relay_bench.plot({"rule": results}, x="Tank.capacity", y="fill")
    assert axes.get_ylabel() == "Mean fill (litres)"
    assert axes.lines[0].get_xydata().tolist() == [[1, 1], [4, 4]]


class OfRelease3(Mechanism):
    def arrivals(self, rows):
        return np.ones(rows)

    def info(self):
        return "a helper"

    def figures(self, network, slot):
        return {"harvest": self.arrivals(network.rows)}


def test_helpers_that_have_the_names_of_newer_methods_stay_helpers():
    config = SMALL.replace(mechanisms=OfRelease3)
    assert evaluate(baselines.MWMaxLink(config), config, 512, warmup=0).harvest.mean == 1


class Transposed(Mechanism):
    shows = {"blocked": "link"}  # noqa: RUF012

    def observe(self, network):
        return {"blocked": np.zeros((network.rows, 2, 3, 2))}


class InPercent(Tank):
    def figures(self, network, slot):
        return {"fill": np.full(network.rows, 100)}


@pytest.mark.parametrize(
    ("mechanism", "cause"),
    [(Transposed, "blocked needs the axes"), (InPercent, "fill must lie from 0 to 3")],
)
def test_a_value_that_would_be_misread_is_refused(mechanism, cause):
    with pytest.raises(ValueError, match=cause):
        play(SMALL.replace(mechanisms=mechanism))


class Misspelt(Mechanism):
    def gains(self, network):
        return Gain(path=0.5)


def test_a_misspelt_method_is_refused():
    with pytest.raises(ValueError, match=r"never calls gains\(\).*gain\(\)"):
        gym.make("TWMaxLink-v0", mechanisms=Misspelt)
