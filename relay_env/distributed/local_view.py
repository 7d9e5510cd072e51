"""What each relay observes: its own links, and all that is public."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from relay_env.core_config import MAX_BYTES, CoreConfig
from relay_env.distributed.contention import Contention, Contest
from relay_env.network.link_table import scopes
from relay_env.network.observation import CSI_KEYS, observation_space
from relay_env.support.arrays import Array, Observation

_PUBLIC_KEYS, _PUBLIC_SCOPES = ("buffer", "age"), ("cluster", "row")
_BYTES_PER_VALUE = 20  # for the bounds of a batch's space, and for two observations
_OF_CONTENTION = "relay", "last_slot", "last_winner"


class _Private(NamedTuple):
    """The layout of a central key that is divided among the relays: [outer, relay, inner]."""

    outer: int
    inner: int


class LocalView:
    """Turns the central observation [row, value] into the relays' own, [row, relay, value]."""

    def __init__(self, config: CoreConfig, minislots: int) -> None:
        self.config, self.contention = config, Contention(config, minislots)
        self.central_space = observation_space(config)
        for key in self.central_space.keys() & _OF_CONTENTION:
            raise ValueError(f"a mechanism shows {key!r}, and the relays' observations have that")
        # None marks a public key. Direct links belong to no relay, so nobody sees them.
        self._layouts = {
            key: self._layout(key) for key in self.central_space if key != "csi_direct"
        }
        self.check_memory(1)

    def check_memory(self, rows: int) -> None:
        """Refuse `rows` networks whose relays' observations would pass the limit."""
        config, values = self.config, self.contention.silence + 2 * self.config.relays
        for key, layout in self._layouts.items():
            values += math.prod(layout) if layout else spaces.flatdim(self.central_space[key])
        needed = rows * (config.bytes_per_row + _BYTES_PER_VALUE * config.relays * values)
        if needed > MAX_BYTES:
            raise ValueError(
                f"{rows:,} network(s) of contending relays need {needed / 2**30:,.1f} GiB and the "
                f"limit is {MAX_BYTES // 2**30} GiB: lower num_envs or replicas, minislots, "
                "clusters, relays or buffer_size"
            )

    def _layout(self, key: str) -> _Private | None:
        config, (size,) = self.config, self.central_space[key].shape or (0,)
        scope = scopes(config).get(key)
        if key in _PUBLIC_KEYS or scope in _PUBLIC_SCOPES:
            return None
        if key == "intact" or scope == "buffer":  # a relay knows these of the buffers that it holds
            is_shared = config.buffer_sharing == "cluster"
            return None if is_shared else _Private(config.clusters, size // config.links)
        if key in CSI_KEYS:
            return _Private(config.clusters, size // config.links)
        return _Private(1 if scope == "relay" else 2 * config.clusters, 1)

    def space(self) -> spaces.Dict:
        """One relay's observations."""
        parts: dict[str, spaces.Space[Any]] = {}
        for key, layout in self._layouts.items():
            if isinstance(box := self.central_space[key], spaces.Box):
                shape = box.shape if layout is None else (layout.outer * layout.inner,)
                parts[key] = spaces.Box(box.low.min(), box.high.max(), shape, np.float32)
        parts["action_mask"] = spaces.MultiBinary(self.contention.silence + 1)
        for key, size in zip(
            _OF_CONTENTION, (self.config.relays, 4, self.config.relays), strict=True
        ):
            parts[key] = spaces.Box(0, 1, (size,), np.float32)
        return spaces.Dict(parts)

    def local(
        self, batch: Observation, last: Contest, keys: Collection[str] | None = None
    ) -> Observation:
        """The relays' observations, or only those `keys`. Public keys are read-only views."""
        rows, relays = last.winner.shape
        local: Observation = {"action_mask": self.contention.masks(batch["action_mask"])}
        for key, layout in self._layouts.items():
            if key == "action_mask" or (keys is not None and key not in keys):
                continue
            if layout is None:
                local[key] = _for_every_relay(batch[key], relays)
            else:
                local[key] = _by_relay(batch[key], relays, layout)
        if keys is None or "relay" in keys:
            local["relay"] = np.broadcast_to(
                np.eye(relays, dtype=np.float32), (rows, relays, relays)
            )
        for key, heard in (("last_slot", last.kind), ("last_winner", last.winner)):
            if keys is None or key in keys:
                local[key] = _for_every_relay(heard, relays)
        return local

    def joined(self, local: Observation) -> Observation:
        """The reverse of `local`: the central keys that the relays' observations add up to."""
        rows, relays = local["action_mask"].shape[:2]
        batch: Observation = {}
        for key in self._layouts.keys() & local.keys():
            if (layout := self._layouts[key]) is None:
                batch[key] = local[key][:, 0]
                continue
            own = local[key][..., : layout.outer * layout.inner]
            own = own.reshape(rows, relays, *layout).swapaxes(1, 2).reshape(rows, -1)
            (size,) = self.central_space[key].shape or (0,)
            batch[key] = np.pad(own, ((0, 0), (0, size - own.shape[1])))
        return batch

    def state_space(self) -> spaces.Box:
        """The central observation as one vector, followed by `last_slot` and `last_winner`."""
        boxes: list[Any] = [spaces.flatten_space(box) for box in self.central_space.values()]
        boxes.append(spaces.Box(0, 1, (4 + self.config.relays,), np.float32))
        low = np.concatenate([box.low for box in boxes], dtype=np.float32)
        high = np.concatenate([box.high for box in boxes], dtype=np.float32)
        return spaces.Box(low, high, dtype=np.float32)

    def state(self, batch: Observation, last: Contest) -> Array:
        """[row, value] within `state_space`."""
        parts = [*(batch[key] for key in self.central_space), last.kind, last.winner]
        return np.concatenate(parts, axis=1, dtype=np.float32)


def _for_every_relay(public: Array, relays: int) -> Array:
    """A view of one copy, since a copy for each would grow with the square of the relays."""
    return np.broadcast_to(public[:, None].copy(), (len(public), relays, public.shape[1]))


def _by_relay(central: Array, relays: int, layout: _Private) -> Array:
    """[row, outer, relay, inner] as [row, relay, outer and inner], from and to flat values."""
    rows, (outer, inner) = len(central), layout
    values = central[:, : outer * relays * inner]
    # NumPy moves one wide item far quicker than a run of a few floats.
    items = values.view(f"V{inner * central.itemsize}").reshape(rows, outer, relays)
    return np.ascontiguousarray(items.swapaxes(1, 2)).view(central.dtype)
