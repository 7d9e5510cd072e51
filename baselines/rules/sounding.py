"""The terms that value what a hop's pilots reveal, where the scheduler overhears them."""

import numpy as np

from baselines.rules.features import FeatureExtractor
from baselines.rules.score import Score
from baselines.rules.terms import Numbers, term
from relay_env.network.actions import BC, MA
from relay_env.support.arrays import FloatArray


def _staleness(s: Score) -> tuple[FloatArray, FloatArray]:
    """From 0 to 1, of the CSI that a cluster's uplink or a relay's downlink would refresh."""
    ages = s.shown("link", s.batch[s.features.age_key])
    ma, bc = ages[MA, :, :1] * np.exp(-s["ma_time"]), ages[BC, :1] * np.exp(-s["bc_time"])
    return 1 - np.exp(-ma / 6), 1 - np.exp(-bc / 6)


def _sounding(f: FeatureExtractor) -> Numbers:
    if not f.shows(f.age_key):
        raise ValueError("this baseline reads csi_age: it needs pilots='overheard'")
    return {"ma_stale": 0.2, "bc_stale": 0.2, "ma_time": 0.0, "bc_time": 0.0}


@term(_sounding)
def sounding(s: Score) -> None:
    """A bonus that grows with the age of the CSI that a hop would refresh."""
    ma, bc = _staleness(s)
    s.ma_bonus, s.bc_bonus = s.ma_bonus + s["ma_stale"] * ma, s.bc_bonus + s["bc_stale"] * bc


def _next_slot(f: FeatureExtractor) -> Numbers:
    names = "ma_keep ma_onward bc_explore bc_wide bc_seize"
    names += " bc_waiting bc_fading" * ("coming_success" in f.reads)
    return dict.fromkeys(names.split(), 0.0)


@term(_next_slot)
def next_slot(s: Score) -> None:
    """What a hop adds to the next slot's choice. It must follow the terms that value a move."""
    chance, stale, depth = s.of_links(s.success), _staleness(s)[BC], s.config.depth
    best_ma, best_bc = chance.max(axis=2, keepdims=True)

    # Using a good uplink keeps it known, which pays if the cluster will have more to send.
    has_more = (s.waiting > 1) & (s.levels < depth - 1)
    s.ma_bonus = s.ma_bonus + s["ma_keep"] * s.ma * (1 - best_ma * ~has_more) * best_ma
    # A group is worth more if a good downlink can take it on.
    s.ma = s.ma + s["ma_onward"] * best_bc

    # Sounding a relay pays if groups are stored, and if it reaches clusters that have groups due.
    is_due = (s.waiting > 0) & (s.levels < depth)
    s.bc_bonus = s.bc_bonus + s["bc_explore"] * stale * np.sqrt(s.stored / depth)
    s.bc_bonus = s.bc_bonus + s["bc_wide"] * (chance[BC] * is_due).sum(axis=0) / 2
    # A downlink that was just sounded will not stay good, and one that will be good can wait.
    s.bc = s.bc + s["bc_seize"] * (1 - stale)
    if "coming_success" in s.features.reads:
        ma_later, bc_later = s.shown("link", s.batch["coming_success"]).max(axis=2, keepdims=True)
        s.bc = s.bc - s["bc_waiting"] * bc_later + s["bc_fading"] * ma_later * (s.waiting > 0)
