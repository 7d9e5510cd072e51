"""Automatic repeat request (ARQ)."""

from typing import Any

import numpy as np

from relay_env import Batch, Config, Declaration, Mechanism


class Retransmission(Mechanism):
    """Automatic repeat request (ARQ): a hop with any wrong bit moves nothing.

    Its packets must be sent again, so a bad link costs time and causes no errors.
    """

    keeps = ("levels", "chances")

    def declare(self, config: Config) -> Declaration:
        return Declaration(detects_errors=True)

    def chances(self, links: Any) -> Any:
        return links.clean_chances()

    def counts(self, network: Batch, slot: Any) -> Any:
        return np.logical_not(slot["hop_errors"])
