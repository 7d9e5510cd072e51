"""What docs/results.md quotes beside its tables: `python benchmarks/remarks.py`."""

from baselines import MaxWeight, MWMaxLink, Optimal, best_rule
from relay_env import evaluate, gain_db, scenario

SLOTS, SEED = 500_000, 2026


class LastEstimateMaxWeight(MaxWeight):
    """MaxWeight that predicts each link from its last pilot alone."""

    def __init__(self, config):
        super().__init__(config)
        self.reads = (*self.reads, "link_success")

    def scores(self, observation):
        return super().scores(observation | {"tracked_success": observation["link_success"]})


def optimum_in_db():
    networks = [scenario("MWMaxLink-v0", snr_db=snr) for snr in (4, 4.5, 5, 5.5, 6)]
    optimum, published = (
        [evaluate(kind(config), config, SLOTS, SEED) for config in networks]
        for kind in (Optimal, MWMaxLink)
    )
    print("The optimum's gain in dB:", gain_db(optimum, published, "ber_bound", 2e-3))


def value_of_csi():
    overheard = scenario("MWMaxLinkOverheard-v0")
    result = evaluate(LastEstimateMaxWeight(overheard), overheard, SLOTS, SEED)
    print("Latency of MaxWeight on the last estimate:", result.latency)
    rule = best_rule("MWMaxLinkTraffic-v0")
    known = overheard.replace(pilots="all")
    result = evaluate(type(rule)(known, rule.numbers), known, SLOTS, SEED)
    print("Latency of the Traffic environment's baseline with all CSI:", result.latency)


if __name__ == "__main__":
    optimum_in_db()
    value_of_csi()
