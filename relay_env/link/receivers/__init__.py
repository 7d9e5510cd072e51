"""The receivers, by the name that `Config.receiver` takes."""

from collections.abc import Callable
from typing import Any

from relay_env.link.hop import Hop
from relay_env.link.receivers import exhaustive, linear, sphere
from relay_env.link.receivers import many_links as many_links  # registers its operations
from relay_env.support import tables


def maximum_likelihood(hop: Hop) -> Any:
    """Tables where they are small, else a tree search. Both decide alike."""
    if hop.streams * hop.parts * hop.depth <= exhaustive.MAX_BITS:
        return exhaustive.exhaustive(hop)
    return sphere.sphere(hop)


RECEIVERS: dict[str, Callable[[Hop], Any]] = tables.RECEIVERS
RECEIVERS |= {
    "ml": maximum_likelihood,
    "zf": linear.zero_forcing,
    "mmse": linear.mmse,
    "mmse-sic": linear.mmse_sic,
}
