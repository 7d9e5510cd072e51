"""What each hop would earn, on channels that are taken to be exact."""

import functools
from typing import Any

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.interface.mechanism import Mechanism
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.network.actions import MA
from relay_env.network.buffers import Buffers, intact
from relay_env.network.hooks.checks import is_within
from relay_env.network.hop_rewards import Reward
from relay_env.network.links import Links
from relay_env.support.arrays import Array, FloatArray, IntArray

_F32 = np.dtype(np.float32)
_SURE, _FREE = np.empty((0, 0), _F32), np.empty((0, 0))


class LinkMetrics:
    """The `LinkFigures` of channels of our choosing, for receivers that assume `estimate`."""

    def __init__(
        self,
        config: CoreConfig,
        links: Links,
        buffers: Buffers | None,
        channels: FloatArray,
        errors: FloatArray | None = None,
        estimate: FloatArray | None = None,
    ) -> None:
        self.config, self.links, self.buffers, self.actions = config, links, buffers, links.actions
        self.channels, self.errors, self.estimate = channels, errors, estimate
        self.chances: Any = None  # a `RewardPredictor`'s, once it has been asked
        self._packets: FloatArray | None = None

    def chosen(self, axis: str) -> FloatArray:
        """[hop]: the value that each hop takes on the axis of that name."""
        return self.config.declared.values_of(axis)[self.actions.level]

    def spread(self, values: Array) -> Array:
        """[row, mode, cluster, relay] as [row, hop]. Any axis may have length 1."""
        return self.actions.spread(np.asarray(values)[:, None])

    def energies(self) -> FloatArray:
        """[row or 1, hop]: relative to `snr_db`."""
        return self.links.energies()

    def link_errors(self) -> FloatArray:
        if self.errors is None:
            self.errors = self.links.errors(self.channels, self.estimate)
        return self.errors

    def link_rates(self, weakest: bool = False) -> FloatArray:
        """In BC it is the users' sum, or the `weakest` one's."""
        return self.links.rates(self.channels, weakest)

    def clean_chances(self) -> FloatArray:
        """That the hop has no wrong bit."""
        return self.links.clean_chances(self.channels, self.estimate)

    def packet_chances(self) -> FloatArray:
        """That one packet crosses unharmed, if the hop counts."""
        if self.links.model[0].clean:
            return self.links.certain.copy()
        if self._packets is None:
            self._packets = self.links.packet_chances(self.link_errors())
        return self._packets

    def oldest_intact(self, ranks: int = 1) -> FloatArray:
        """[row, buffer and rank]: the chance that a packet of that group is right, or 0 if none."""
        assert self.buffers is not None
        return intact(self.buffers, self.links.packet_bits, ranks)


class RewardPredictor:
    """The link term of one reward, under the mechanisms of one network."""

    waiting: IntArray = np.empty((0, 0), np.int64)  # [row, cluster]: of any source queues

    def __init__(
        self, config: CoreConfig, reward: Reward, mechanisms: list[Mechanism], links: Links
    ) -> None:
        declared = config.declared
        self._config, self.reward, self._links = config, reward, links
        self._width, self._hops = links.actions.count, links.actions.hops
        self.judges = [mechanism for mechanism in mechanisms if mechanism.defines("chances")]
        self._moves_several = declared.moves_several
        self._most_groups = config.depth if self._moves_several else 1
        # Whether the term is in proportion to `success`. A backlog does not mind wrong bits.
        self.is_linear = reward.by_success and (declared.is_error_free or not reward.holding_cost)
        self._costs = links.actions.cost[None] if links.actions.cost.any() else None
        self._cost_varies = bool(declared.energy_price and (declared.has_gain or links.joint))
        self._lost = reward.in_outage if self.judges else None
        is_sure_and_free = self._lost is None and self._costs is None and not links.joint
        self._is_the_preview = is_sure_and_free and self._width == self._hops
        self._calls = Launcher(1).calls

    @property
    def costs(self) -> FloatArray | None:
        """[row or 1, hop]: of the axes and of the energy. None if all are free."""
        if not self._cost_varies:
            return self._costs
        table = self._links.actions
        of_gain = table.levels.energy_price * (self._links.energies() - table.energy)
        return np.asarray(table.cost + of_gain)

    def chances(self, links: LinkMetrics) -> Any:
        """The probability that the hop counts, or the groups that it is expected to move.

        It is 1.0 if every hop counts.
        """
        if links.chances is None:
            answers = [self.chances_of(judge, links) for judge in self.judges]
            if self._most_groups > 1:
                answers = self._with_one_limit(answers)
            chances: Any = np.asarray(answers[0], _F32) if answers else 1.0
            for answer in answers[1:]:
                chances = chances * np.asarray(answer, _F32)
            links.chances = chances
        return links.chances

    def chances_of(self, judge: Mechanism, links: LinkMetrics) -> Array:
        """What one mechanism's `chances` returns, checked."""
        chances, sending = np.asarray(judge.chances(links)), self._hops
        kind, may_exceed = chances.dtype.kind, self._moves_several
        if kind not in "biuf":
            problem = f"must return probabilities, found {chances.dtype}"
        elif chances.ndim > 2 or chances.shape[-1:] not in ((), (1,), (sending,)):
            problem = f"needs shape [batch, {sending}], found {chances.shape}"
        elif kind == "b":
            return chances
        else:
            flat, high = np.ascontiguousarray(chances, _F32), 1e30 if may_exceed else 1 + 1e-6
            if self._calls[is_within](flat.reshape(-1), 0.0, high):
                return np.minimum(chances, self._most_groups) if may_exceed else chances
            limits = "be finite and not negative" if may_exceed else "lie from 0 to 1"
            problem = f"must {limits}, and gave {chances[~((chances >= 0) & (chances <= high))][0]}"
        raise ValueError(f"mechanism {judge.name}: chances() {problem}")

    def _with_one_limit(self, answers: list[Array]) -> list[Array]:
        """Whole numbers are limits, of which the least holds. Probabilities then multiply it."""
        limits = [answer for answer in answers if answer.dtype.kind in "iu"]
        others = [answer for answer in answers if answer.dtype.kind not in "iu"]
        if sum(bool(answer.max() > 1) for answer in others) + bool(limits) > 1:
            names = ", ".join(judge.name for judge in self.judges)
            raise ValueError(
                f"mechanisms {names}: chances() gives an expected number of groups beside another "
                "limit, and the least of the two is not known. Join them in one mechanism"
            )
        return [functools.reduce(np.minimum, limits), *others] if limits else others

    def _movable(self, links: LinkMetrics) -> Any:
        """`chances`, with no more groups than there is room for, or than wait to be sent."""
        chances = self.chances(links)
        if self._most_groups == 1 or links.buffers is None:
            return chances
        levels = links.buffers.level
        out = np.empty((len(levels), self._hops), _F32)
        state = self._links.actions.rows, levels, self._most_groups, self.waiting
        self._calls[_limit_groups](_floats(chances, out.shape), *state, out)
        return out

    def success(self, links: LinkMetrics) -> FloatArray:
        """The chance that the hop counts and that a packet crosses it."""
        if self.judges and links.links.model[0].clean:
            return _floats(self._movable(links), links.links.certain.shape)
        chances = links.packet_chances()
        return np.asarray(chances * self.chances(links) if self.judges else chances, np.float32)

    def terms(self, links: Any, distance: FloatArray) -> FloatArray:
        """[row, hop]: the link term, given that the hop may not count."""
        return self._weighed(links, distance, _FREE, self._hops)

    def rewards(self, links: Any, distance: FloatArray) -> FloatArray:
        """[row, action]: the `terms`, `net` and `per_action`."""
        if self._is_the_preview:
            return np.asarray(self.reward.preview(links, distance), _F32)
        costs = self.costs if self._cost_varies else self._costs
        costs = _FREE if costs is None else costs
        if self._links.joint:
            return self.per_action(self._weighed(links, distance, costs, self._hops))
        return self._weighed(links, distance, costs, self._width)

    def _weighed(
        self, links: Any, distance: FloatArray, costs: FloatArray, width: int
    ) -> FloatArray:
        shape, out = distance.shape, np.empty((len(distance), width), _F32)
        chances = _SURE if self._lost is None else _floats(self._movable(links), shape)
        if self._most_groups > 1 and not self.reward.by_success:  # it earns once for the hop
            chances = np.minimum(chances, 1)
        terms = self.reward.preview(links, distance)  # it may read `links.chances`
        self._calls[_weigh](_floats(terms, shape), chances, float(self._lost or 0), costs, out)
        return out

    def per_action(self, values: Any) -> FloatArray:
        """[row, hop] as float32 [row, action], with the sum over a joint action's hops."""
        if self._links.joint:
            return self._links.actions.summed(np.asarray(values, _F32))
        if self._width == self._hops:
            return np.asarray(values, _F32)
        out = np.empty((len(values), self._width), _F32)
        self._calls[_weigh](_floats(values, (len(out), self._hops)), _SURE, 0.0, _FREE, out)
        return out

    def net(self, terms: FloatArray) -> FloatArray:
        """Less what the actions cost."""
        costs = self.costs
        return np.asarray(terms if costs is None else terms - costs, np.float32)


@BriefKernel
def _limit_groups(
    _start: int,
    _stop: int,
    chances: FloatArray,
    table: Array,
    levels: IntArray,
    depth: int,
    waiting: IntArray,
    out: FloatArray,
) -> None:
    """A masked action shows 1."""
    for row in range(len(out)):
        for action in range(out.shape[1]):
            most = levels[row, table[action].buffer]
            if table[action].mode == MA:
                most = depth - most
                if waiting.size:
                    most = min(most, waiting[row, table[action].cluster])
            out[row, action] = min(chances[row, action], max(most, 1))


def _floats(values: Any, shape: tuple[int, ...]) -> FloatArray:
    """A user's preview or chances may be of any type, and need only broadcast."""
    found = np.ascontiguousarray(values, _F32)
    return found if found.shape == shape else np.array(np.broadcast_to(found, shape), order="C")


@BriefKernel
def _weigh(
    _start: int,
    _stop: int,
    terms: FloatArray,
    chances: FloatArray,
    lost: float,
    costs: FloatArray,
    out: FloatArray,
) -> None:
    """chance·term + (1 − chance)·lost − cost. `chances` and `costs` may be empty."""
    (rows, sending), width, one = terms.shape, out.shape[1], np.float32(1)
    for row in range(rows):
        for idle in range(sending, width):
            put(out, row * width + idle, 0)
        first = row * sending if len(costs) > 1 else 0
        for action in range(sending):
            term = item(terms, row * sending + action)
            if len(chances):
                chance = item(chances, row * sending + action)
                term = chance * term + (one - chance) * np.float32(lost)
            put(
                out,
                row * width + action,
                term - item(costs, first + action) if len(costs) else term,
            )
