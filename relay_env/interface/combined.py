"""What all the mechanisms of one network declare together: `config.declared`."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from relay_env.interface.assumptions import Assumption, kept_by
from relay_env.interface.declaration import Metric, Observed
from relay_env.interface.installed import Installed, Recipe
from relay_env.interface.joint import check_can_be_joint, check_count
from relay_env.interface.mechanism import Mechanism
from relay_env.interface.shown import CORE_KEYS, Shown
from relay_env.support.arrays import FloatArray
from relay_env.support.validation import choice

if TYPE_CHECKING:
    from relay_env.core_config import CoreConfig

MAX_LEVELS = 64


class Declarations:
    """The entries of `Declaration`, combined. Making one runs no mechanism's `check`.

    A *level* is one value of every axis of the action. Without an axis there is one level.
    """

    def __init__(self, config: "CoreConfig", recipes: Sequence[Recipe]) -> None:
        self._config = config
        self.installed = [Installed.of(recipe, config) for recipe in recipes]
        said = [each.declaration for each in self.installed]

        self.source_queue_size: int | None = self._only("source_queue_size")
        self.hears_pilots = bool(self._only("hears_pilots"))
        self.drops = any(each.drops for each in said)
        self.marks_late = any(each.marks_late for each in said)
        self.age_limit = min((each.age_limit for each in said if each.age_limit), default=None)
        # No group is ever older than this.
        self.oldest_age = min(
            (each.age_limit for each in said if each.age_limit and not each.marks_late),
            default=None,
        )

        self.least_rate = max((each.least_rate for each in said if each.least_rate), default=None)
        self.detects_errors = any(each.detects_errors for each in said)
        self.sends_bits = all(each.sends_bits for each in said)
        # Whether a hop that counts has no wrong bit.
        self.is_error_free = self.detects_errors or not self.sends_bits
        self.hops_can_fail = self.any_defines("counts")
        # Whether a hop can fail for another reason than its bits.
        self.has_outages = any(
            each.mechanism.defines("counts") and not each.declaration.detects_errors
            for each in self.installed
        )
        # [joint action, hop, mode | cluster | relay], in the order of the mechanisms.
        self.joint = np.concatenate([np.empty((0, 2, 3), np.int64), *(e.joint for e in said)])
        check_count(len(self.joint))
        # Whether a hop may move more than one group.
        self.moves_several = (
            not self.sends_bits
            and not (config.has_direct_links or len(self.joint))
            and any(
                each.mechanism.defines("counts") and Assumption.HOPS not in kept_by(each)
                for each in self.installed
            )
        )
        self.masks_actions = self.any_defines("allows")
        self.has_gain, self.has_feedback = self.any_defines("gain"), self.any_defines("feedback")

        self.memory = max((each.memory for each in said), default=0)
        self.reward_scale = sum(each.reward_scale for each in said)
        self.energy_price = sum(each.energy_price for each in said)
        self.headline = [name for each in said for name in each.headline]
        self.metrics: dict[str, Metric] = self._merged("metrics")
        self.info: dict[str, type] = self._merged("info")

        self.axes = [each.axis for each in said if each.axis]
        self._axis_sizes = [len(axis.values) for axis in self.axes]
        self.levels = math.prod(self._axis_sizes)
        if len({axis.name for axis in self.axes}) < len(self.axes):
            raise ValueError(f"two axes have one name: {[axis.name for axis in self.axes]}")
        if self.levels > MAX_LEVELS:
            raise ValueError(f"the axes make {self.levels} levels, and the limit is {MAX_LEVELS}")
        self.default_level = 0
        self.energies, self.axis_costs = np.ones(self.levels), np.zeros(self.levels)
        for index, axis in enumerate(self.axes):
            self.default_level = self.default_level * len(axis.values) + axis.default
            if axis.power is not None:
                self.energies *= self._by_level(index, axis.power)
            if axis.cost is not None:
                self.axis_costs += self._by_level(index, axis.cost)
        self.costs = self.axis_costs + self.energy_price * self.energies

    def _only(self, entry: str) -> Any:
        having = [each for each in self.installed if getattr(each.declaration, entry)]
        if len(having) > 1:
            names = " and ".join(each.mechanism.name for each in having)
            raise ValueError(f"only one mechanism may declare {entry}, and {names} do")
        return getattr(having[0].declaration, entry) if having else None

    def _merged(self, entry: str) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for each in self.installed:
            for name, value in getattr(each.declaration, entry).items():
                if name in merged:
                    raise ValueError(f"two mechanisms declare {name!r} in their {entry}")
                merged[name] = value
        return merged

    def _by_level(self, axis: int, per_value: Sequence[float]) -> FloatArray:
        """The first axis changes slowest."""
        indices = np.unravel_index(np.arange(self.levels), self._axis_sizes)
        return np.asarray(np.asarray(per_value, float)[indices[axis]])

    def values_of(self, axis: str) -> FloatArray:
        """[level]: the value of the axis of that name."""
        names = [each.name for each in self.axes]
        if not names:
            raise ValueError(
                f"there is no axis {axis!r}: declare() must give Declaration(axis=...)"
            )
        index = names.index(choice("axis", axis, names))
        return self._by_level(index, self.axes[index].values)

    def shows(self, key: str) -> bool:
        """Whether the mechanisms add that key to the observation."""
        return any(shown.key == key for shown in self.shown)

    def any_defines(self, method: str) -> bool:
        return any(each.mechanism.defines(method) for each in self.installed)

    def new_mechanisms(self) -> list[Mechanism]:
        """Checked instances, in the order in which they act."""
        config = self._config
        if self.hears_pilots and (config.feedback_delay or config.broadcast != "single"):
            raise ValueError("overheard pilots need feedback_delay=0 and broadcast='single'")
        for each in self.installed if config.has_direct_links else ():
            if each.declaration.hears_pilots:
                raise ValueError(
                    f"direct_gain_db does not go with the mechanism {each.mechanism.name}, whose "
                    "pilots can sound the relays' links only"
                )
            if each.mechanism.defines("feedback"):
                raise ValueError(
                    f"direct_gain_db does not go with the mechanism {each.mechanism.name}, whose "
                    "feedback() covers the relays' links only"
                )
        config.check_reward(self)
        if len(self.joint):
            check_can_be_joint(config, self.sends_bits, self.hears_pilots, self.has_feedback)
        mechanisms = [each.recipe.build_checked(config) for each in self.installed]
        for mechanism in mechanisms:
            if mechanism.defines("joint_gain") and not len(self.joint):
                raise ValueError(
                    f"mechanism {mechanism.name}: joint_gain() has no effect without "
                    "Declaration(joint=...)"
                )
        return mechanisms

    @functools.cached_property
    def checked(self) -> list[Installed]:
        """`installed` after each one's `check`, in which it may have set `shows` or `keeps`."""
        pairs = zip(self.installed, self.new_mechanisms(), strict=True)
        return [each._replace(mechanism=mechanism) for each, mechanism in pairs]

    @functools.cached_property
    def states(self) -> list[Shown]:
        """The states that the mechanisms declare, as the observation shows them."""
        names = {name for each in self.installed for name in each.declaration.states}
        return [shown for shown in self.shown if shown.key in names]

    def shown_by(self, installed: Installed) -> list[Shown]:
        """The keys of one mechanism's `observe`, and then its declared states."""
        keys = {**installed.mechanism.shows, **installed.declaration.shows}
        try:
            if keys and not installed.mechanism.defines("observe"):
                raise ValueError("`shows` needs an observe()")
            states = ((key, (s, 0, top)) for key, (s, top) in installed.declaration.states.items())
            return [Shown.of(key, said, self._config) for key, said in (*keys.items(), *states)]
        except ValueError as error:
            raise ValueError(f"mechanism {installed.mechanism.name}: {error}") from None

    @functools.cached_property
    def shown(self) -> list[Shown]:
        """The keys that show the age of the CSI and the source queues, and then the mechanisms'."""
        keys = {}
        if self.hears_pilots:
            keys["csi_age"] = Observed("link")
        if self.source_queue_size:
            keys["queue"] = Observed("cluster", 0, 1)
        if self.source_queue_size and self.age_limit:
            keys["queue_age"] = Observed("cluster")
        shown = [Shown.of(key, said, self._config) for key, said in keys.items()]
        taken = {*CORE_KEYS, *keys}
        if self._config.direct_gain_db is not None:
            taken.add("csi_direct")
        if len(self.joint):
            taken.add("hop_distance")
        for each in self.checked:
            for added in self.shown_by(each):
                if added.key in taken:
                    name = each.mechanism.name
                    raise ValueError(f"mechanism {name}: the key {added.key!r} is taken")
                taken.add(added.key)
                shown.append(added)
        return shown
