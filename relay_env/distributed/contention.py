"""Contention by timers: the relays' actions, and which of them wins the slot."""

from typing import Any, NamedTuple, Self

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import refuse_joint_actions
from relay_env.kernels.checked import kernel
from relay_env.network.actions import actions_of
from relay_env.support.arrays import Array, IntArray
from relay_env.support.validation import whole_number

MINISLOTS, MAX_MINISLOTS = 4, 256
NO_LINK = -1
SILENCE, COLLISION, UPLINK, DOWNLINK = range(4)  # the columns of `last_slot`


class Contest(NamedTuple):
    """How one slot's contention ended in each network of a batch. Every relay hears this."""

    link: IntArray  # [row]: the winner's action in the central environment, or NO_LINK
    kind: Array  # float32 [row, 4], one-hot: SILENCE, COLLISION, UPLINK or DOWNLINK
    winner: Array  # float32 [row, relay], one-hot, or zeros where nobody won

    @classmethod
    def none_yet(cls, rows: int, relays: int) -> Self:
        """What an episode starts with."""
        zeros = np.zeros((rows, 4), np.float32), np.zeros((rows, relays), np.float32)
        return cls(np.full(rows, NO_LINK), *zeros)

    @property
    def collided(self) -> Array:
        """[row]: whether several relays shared the earliest timer."""
        return np.asarray(self.kind[:, COLLISION] != 0)

    def forget(self, rows: Array) -> None:
        """For the rows, given as booleans, whose episode starts anew."""
        self.link[rows], self.kind[rows], self.winner[rows] = NO_LINK, 0, 0


class Contention:
    """A relay's action is `timer·2Z + mode·Z + cluster`, or the last one, which is silence."""

    def __init__(self, config: CoreConfig, minislots: int) -> None:
        refuse_joint_actions(config, "contention among relays, of which one wins the slot,")
        if config.levels > 1:
            raise ValueError(
                "relays that contend by timers choose no power level, and this network has "
                f"{config.levels} values on that or another axis: set power_levels_db=(0,)"
            )
        if config.broadcast != "single":
            raise ValueError(
                f"broadcast={config.broadcast!r} joins two relays' channels, and a relay that "
                "contends by a timer knows only its own: set broadcast='single'"
            )
        self.minislots = whole_number("minislots", minislots, 1, MAX_MINISLOTS)
        self.relays, self.own_links = config.relays, 2 * config.clusters
        # The central action of each of a relay's links, [relay, mode and cluster].
        self._central = actions_of(config).grid[0, :2].reshape(-1, config.relays).T.copy()
        self.silence = self.minislots * self.own_links
        self.agents = [f"relay_{relay}" for relay in range(config.relays)]

    def checked(self, actions: Any, rows: int) -> IntArray:
        """int64 [row, relay]. An action outside the space raises an error that names its agent."""
        given = np.asarray(actions)
        if given.shape != (rows, self.relays) or given.dtype.kind not in "iu":
            raise ValueError(
                f"need integer actions of shape {(rows, self.relays)}, one for each network and "
                f"relay, and found {given.dtype} of shape {given.shape}"
            )
        checked = np.ascontiguousarray(given, np.int64)
        unsigned = checked.view(np.uint64).ravel()  # a negative action reads as a huge one
        if unsigned[worst := int(unsigned.argmax())] > self.silence:
            raise ValueError(
                f"{self.agents[worst % self.relays]}: action {given.flat[worst]} is outside its "
                f"space, 0 to {self.silence}"
            )
        return checked

    def checked_one(self, agent: str, action: Any) -> int:
        """One agent's action as a whole number within its space."""
        given = np.asarray(action)
        if given.size != 1 or given.dtype.kind not in "iu" or not 0 <= given.item() <= self.silence:
            raise ValueError(
                f"{agent}: action {given.tolist()!r} is outside its space, the whole numbers "
                f"from 0 to {self.silence}"
            )
        return int(given.item())

    def masks(self, central_mask: Array) -> Array:
        """int8 [row, relay, action], from the mask [row, action] of the central environment."""
        masks = np.empty((len(central_mask), self.relays, self.silence + 1), np.int8)
        _repeat_for_each_timer(np.ascontiguousarray(central_mask, np.int8), self._central, masks)
        return masks

    def resolve(self, actions: IntArray, central_mask: Array) -> Contest:
        """The single earliest timer wins. `actions` have been checked; a masked one is silence."""
        contest = Contest.none_yet(len(actions), self.relays)
        mask = np.ascontiguousarray(central_mask, np.int8)
        _resolve(actions, mask, self._central, self.minislots, *contest)
        return contest

    def earliest(self, actions: IntArray, central_mask: Array) -> list[int]:
        """The relays of one network that share the earliest timer."""
        is_valid = self.masks(central_mask[None])[0, np.arange(self.relays), actions] != 0
        timers = np.where(is_valid, actions // self.own_links, self.minislots)
        return np.flatnonzero(timers == min(timers.min(), self.minislots - 1)).tolist()


@kernel
def _repeat_for_each_timer(mask: Any, central: Any, masks: Any) -> None:
    rows, relays, actions = masks.shape
    for row in range(rows):
        for relay in range(relays):
            link = 0
            for action in range(actions - 1):
                masks[row, relay, action] = mask[row, np.uintp(central[relay, link])]
                link = link + 1 if link + 1 < central.shape[1] else 0
            masks[row, relay, actions - 1] = 1


@kernel
def _resolve(
    actions: Any, mask: Any, central: Any, minislots: int, links: Any, kinds: Any, winners: Any
) -> None:
    (rows, relays), own_links = actions.shape, central.shape[1]
    for row in range(rows):
        earliest, contenders, winner, won_with = minislots, 0, 0, 0
        for relay in range(relays):
            action = np.uint32(actions[row, relay])
            timer: Any = np.int64(action // np.uint32(own_links))
            link: Any = np.int64(action) - timer * own_links
            if timer < minislots and timer <= earliest and mask[row, central[relay, link]]:
                contenders = contenders + 1 if timer == earliest else 1
                earliest, winner, won_with = timer, relay, link
        if contenders == 1:
            links[row], winners[row, winner] = central[winner, won_with], 1
            kinds[row, UPLINK if 2 * won_with < own_links else DOWNLINK] = 1
        else:
            kinds[row, COLLISION if contenders else SILENCE] = 1
