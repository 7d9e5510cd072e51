"""`pilots="overheard"`: the scheduler knows a link as it was when it last carried a pilot.

An MA sounds its cluster's MA links to all relays, and a BC its relay's BC links to all clusters.
Every link is sounded once as an episode starts.
"""

from collections.abc import Mapping

import numpy as np

from relay_env.channels import layout
from relay_env.channels.pilots import Sizes, copy_sounded, sizes_of, sounded_links
from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel
from relay_env.network.batch import Batch
from relay_env.network.constants import MA
from relay_env.network.mechanism import ALL, Assumption, BuiltIn
from relay_env.network.prediction.tracking import TRACKED_KEYS, is_tracked
from relay_env.support.arrays import Array, FloatArray


class OverheardPilots(BuiltIn):
    field = "pilots"
    keeps = ALL - {Assumption.LEVELS, Assumption.BUFFERS, Assumption.CSI}
    shows = {"csi_age": "link"}  # noqa: RUF012

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.extra_keys = ("link_success", "expected_reward", *TRACKED_KEYS * is_tracked(config))

    @classmethod
    def check_fields(cls, config: Config) -> None:
        if config.pilots == "overheard" and (config.feedback_delay or config.broadcast != "single"):
            raise ValueError("pilots='overheard' needs feedback_delay=0 and broadcast='single'")

    def reset(self, network: Batch) -> None:
        config = self.config
        self._known = layout.allocate(config, network.rows)
        self._known[...] = network.source.estimate
        self._ages = np.zeros((network.rows, 2 * config.links), np.float32)
        self._sizes = sizes_of(config)

    def known(self, estimates: FloatArray) -> FloatArray:
        return self._known

    def observe(self, network: Batch) -> Mapping[str, Array]:
        return {"csi_age": self._ages.copy()}

    def after(self, network: Batch, slot: Array) -> None:
        network.launch.calls[_sound](
            self._sizes, network.source.estimate, self._known, self._ages, slot
        )


@BriefKernel
def _sound(
    start: int,
    stop: int,
    sizes: Sizes,
    estimate: FloatArray,
    known: FloatArray,
    ages: FloatArray,
    outcomes: Array,
) -> None:
    for row in range(start, stop):
        outcome = outcomes[row]
        if not (outcome.idle or outcome.invalid_action):
            sender = outcome.cluster if outcome.mode == MA else outcome.relay
            copy_sounded(sizes, outcome.mode, sender, estimate[row], known[row])
            first, count, step = sounded_links(sizes, outcome.mode, sender)
            for link in range(count):
                ages[row, outcome.mode * (ages.shape[1] // 2) + first + link * step] = 0
        for link in range(ages.shape[1]):
            ages[row, link] += 1
