"""The figures of docs/paper.md that `relay-bench paper` does not give.

`python benchmarks/claims.py [PART]...` takes about ten minutes of one core for all the parts.
"""

import sys
import warnings

import numpy as np
from scipy.optimize import brentq

from baselines import (
    BufferState,
    ChannelInversion,
    MaxMax,
    MWMaxLink,
    Optimal,
    analysis,
    tuned,
    tuned_knob,
)
from relay_bench.text import with_interval
from relay_env import Config, Estimate, evaluate, scenario

SEED, SLOTS, ONE_WAY = 2026, 200_000, scenario("OneWayMaxLink-v0")


def slope(error, config, low_db):
    """Decades that `error(config)` falls in the 10 dB from `low_db`."""
    ends = [error(config.replace(snr_db=snr)) for snr in (low_db, low_db + 10)]
    with np.errstate(divide="ignore"):  # an interval may reach 0
        mean, low, high = np.log10(np.abs(ends)).T
    fall, half = mean[0] - mean[1], np.hypot(*(high - low)) / 2
    return f"{fall:.2f} ± {half:.2f}" + "†" * any(end.unreliable for end in ends)


def sampled(rule, figure):
    def error(config):
        return getattr(evaluate(rule(config), config, SLOTS, SEED, rare_events=True), figure)

    return error


def optimum(config):
    return Optimal(config).predicted_reward


def buffer_state(config):
    return tuned(BufferState, config)


def diversity():
    rules = sampled(MWMaxLink, "ber_bound"), sampled(buffer_state, "ber_bound"), optimum
    print("M, N, Z, groups: MW-Max-Link, Buffer-State, Optimal")
    for m, n, z, low_db in ((1, 3, 3, 50), (1, 5, 2, 50), (2, 2, 2, 30)):
        for groups in (1, 3):
            sizes = {"antennas": m, "relays": n, "clusters": z, "buffer_size": m * groups}
            config = Config(packet_symbols=1, **sizes)
            print(m, n, z, groups, *(slope(rule, config, low_db) for rule in rules), sep=" | ")


def max_link():
    def chain(config):
        return Estimate(*[analysis.max_link_chain(config).outage] * 3)

    print("N=2, buffer: slopes from 10, 20 and 40 dB")
    for size in (1, 3, 10, 30, 100):
        config = ONE_WAY.replace(relays=2, buffer_size=size)
        print(size, *(slope(chain, config, low_db) for low_db in (10, 20, 40)), sep=" | ")


def max_max():
    def snr_needed(outage, config):
        return brentq(lambda snr: np.log(outage(config.replace(snr_db=snr)) / 1e-6), 0, 70)

    print("N: dB gained at an outage of 1e-6, 3(1 − 1/N), the slope from 30 dB with buffers of 3")
    for relays in (2, 3, 4):
        config = ONE_WAY.replace(relays=relays)
        worse, better = (
            snr_needed(outage, config)
            for outage in (analysis.max_min_outage, analysis.max_max_outage)
        )
        finite = slope(sampled(MaxMax, "outage"), config, 30)
        print(relays, f"{worse - better:.2f}", f"{3 * (1 - 1 / relays):.2f}", finite, sep=" | ")


def state_rule():
    print("N, buffer: the slopes from 30 dB of Buffer-State and Optimal")
    for relays in (2, 3):
        for size in (1, 2, 3):
            config = ONE_WAY.replace(relays=relays, buffer_size=size, packet_symbols=1)
            rules = sampled(buffer_state, "outage"), optimum
            print(relays, size, *(slope(rule, config, 30) for rule in rules), sep=" | ")


def alamouti():
    print("doppler, with feedback_delay=2: the BER of one relay, of Alamouti, and their difference")
    for doppler in (None, 0.03, 0.06, 0.1, 0.2):
        base = Config(doppler=doppler, feedback_delay=2 if doppler else 0)
        configs = base, base.replace(broadcast="alamouti")
        one, pair = (evaluate(MWMaxLink(config), config, SLOTS, SEED) for config in configs)
        figures = one.ber, pair.ber, pair.difference(one, "ber")
        print(doppler, *map(with_interval, figures), sep=" | ")


def power():
    fixed, levels = scenario("MWMaxLink-v0"), scenario("MWMaxLinkPower-v0")
    inversion = ChannelInversion(levels, tuned_knob(ChannelInversion, levels))
    for policy in (MWMaxLink(fixed), inversion, Optimal(fixed), Optimal(levels)):
        result = evaluate(policy, policy.config, 500_000, SEED)
        name = f"{type(policy).__name__}, {len(policy.config.energies)} level(s)"
        print(name, *map(with_interval, (result.ber, result.energy)), sep=" | ")
        if policy is inversion:
            equal = fixed.replace(snr_db=fixed.snr_db + 10 * np.log10(result.energy.mean))
            ber = evaluate(MWMaxLink(equal), equal, 500_000, SEED).ber
            print("MWMaxLink at that energy", with_interval(ber), sep=" | ")


PARTS = {p.__name__: p for p in (diversity, max_link, max_max, state_rule, alamouti, power)}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the intervals of")  # the output has the mark
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
