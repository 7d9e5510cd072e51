import numpy as np
import pytest
from scipy.stats import trim_mean

from baselines import BufferAwareMaxLink, MWMaxLink
from relay_env import Config, Estimate, compare, evaluate, gain_db
from relay_env.measure.seeds import interquartile_mean
from tests.helpers import assert_near

CONFIG = Config(clusters=2, relays=3)


@pytest.mark.parametrize("same_channels", [True, False])
@pytest.mark.parametrize(("runs", "channels"), [(3, 0.1), (5, 0.1), (10, 0.1), (10, 1), (20, 0.3)])
def test_seed_intervals_cover_the_truth(runs, channels, same_channels):
    rng, covered = np.random.default_rng(runs), []
    for _ in range(1500):
        means = rng.normal(size=runs) + channels * rng.normal(size=1 if same_channels else runs)
        estimates = [Estimate(m, m - 1.96 * channels, m + 1.96 * channels) for m in means]
        found = interquartile_mean(estimates, same_channels)
        covered.append(found.low < 0 < found.high)
    assert found.mean == pytest.approx(trim_mean(means, 0.25))
    assert 0.915 < np.mean(covered) < 0.975


def test_a_list_of_policies_is_one_method():
    rules = [BufferAwareMaxLink(CONFIG, knob) for knob in (0, 0.5, 1, 2, 4)]
    results = compare(
        {"tilted": rules, "one": rules[1], "paper": MWMaxLink(CONFIG)}, CONFIG, 20_000
    )
    method, one, paper = results.values()
    delays = [run.delay.mean for run in method.runs]
    assert method.delay.mean == pytest.approx(trim_mean(delays, 0.25))
    lead, back = method.difference(paper, "delay"), paper.difference(method, "delay")
    assert lead.mean == pytest.approx(method.delay.mean - paper.delay.mean) == -back.mean
    assert lead.high - lead.mean > 5 * (one.delay.high - one.delay.mean)
    assert (
        method.chance_to_beat(one, "delay")
        == pytest.approx(1.5 / 5)
        == 1 - one.chance_to_beat(method, "delay")
    )
    assert results.records()[0]["runs"] == 5 and len(str(results).splitlines()) == 5


@pytest.mark.parametrize(("figure", "target"), [("ber", 0.01), ("throughput", 1.0)])
def test_a_network_that_is_one_db_stronger_gains_one_db(figure, target):
    weak, strong = (
        [
            evaluate(
                MWMaxLink(CONFIG), CONFIG.replace(snr_db=s, ma_gain_db=g, bc_gain_db=g), 20_000, g
            )
            for s in (1, 3, 5, 7)
        ]
        for g in (0, 1)
    )
    gain = gain_db(strong, weak, figure, target)
    assert_near(gain, 1)
    assert gain.high - gain.low < 0.25
    with pytest.raises(ValueError, match="outside the curve"):
        gain_db(strong, weak, figure, 1e-9)
