"""The slope of MW-Max-Link's PEP against SNR for M = 1, beside the paper's diversity of 2NZ."""

import math

from baselines import MWMaxLink
from relay_env import Config, evaluate

BUFFER_SIZES, SLOTS, SEED = (1, 4, 16, 64), 4_000_000, 0


def slope(config, low_db, high_db):
    """Decades of PEP per 10 dB, ± a 95% interval that takes the two runs as independent."""
    ends = [
        evaluate(MWMaxLink(config), config.replace(snr_db=snr), SLOTS, SEED, progress=False).pep
        for snr in (low_db, high_db)
    ]
    decades = (high_db - low_db) / 10
    spread = math.hypot(*(math.log10(pep.high / pep.low) / 2 for pep in ends))
    return f"{math.log10(ends[0].mean / ends[1].mean) / decades:.2f} ± {spread / decades:.2f}"


print("| N | Z | 2NZ | SNR (dB) |", " | ".join(f"J={size}" for size in BUFFER_SIZES), "|")
print("|---" * (4 + len(BUFFER_SIZES)) + "|")
for relays, clusters in ((1, 1), (2, 1), (1, 2)):
    network = Config(antennas=1, relays=relays, clusters=clusters, packet_symbols=1)
    for span in ((5, 10), (12, 17)):
        cells = (slope(network.replace(buffer_size=size), *span) for size in BUFFER_SIZES)
        print(
            f"| {relays} | {clusters} | {2 * relays * clusters} |",
            "{} to {} |".format(*span),
            end=" ",
        )
        print(" | ".join(cells), "|", flush=True)
