"""What a slot does once its hops have succeeded or failed, learned by running the simulator.

The scheduler sees a slot's channels, but not what the mechanisms draw after its hops. So each
effect is played on many such draws, and the solver gets their average.
"""

import itertools
import math
import zlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from baselines.solver.iteration import Model
from baselines.solver.states import Effects, Kinds, NoOptimumError, States, check_size
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.sampling.interception import Changed, intercept
from relay_env.sampling.promises import trial_run
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_ROWS, _MOST_ROWS_PLAYED = 2**14, 2**25
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_IN_ALL = 16, _ROWS, 2**22
_PROBES, _PROBES_OF_A_MASK, _CHECKED = 16, 128, 512
_OF_THE_LINKS = "gain", "joint_gain", "allows", "observe"  # they can make links depend on a state
_AFTER_THE_CHOICE = "arrivals", "after", "reward"


def load(simulator: Simulator, states: IntArray) -> None:
    """Put each row into its state, with groups that are new and have no errors."""
    at = 0
    for queues in (simulator.buffers, simulator.sources):
        queues.level[:] = states[:, at : (at := at + queues.level.shape[1])]
        queues.born[:] = queues.origin[:] = queues.error[:] = 0
    sizes = {state.key: state.size for state in simulator.config.declared.states}
    for each in simulator.hooks.observers:
        for name in each.said.states:
            setattr(each.mechanism, name, states[:, at : (at := at + sizes[name])].copy())


def _state_of(simulator: Simulator) -> IntArray:
    own = (each.state(name) for each in simulator.hooks.observers for name in each.said.states)
    return np.hstack([simulator.buffers.level, simulator.sources.level, *own]).astype(np.int64)


def allowed(simulator: Simulator) -> Array:
    """[row, action]: what the mechanisms allow in this slot, whatever the queues hold."""
    table, mask = simulator.actions, np.ones_like(simulator.valid)
    for each in simulator.hooks.masks:
        mask[:, : table.single] &= each.allows()[:, : table.single]
    if table.joint:
        mask[:, table.joint] = mask[:, table.link[table.single :]].reshape(len(mask), -1, 2).min(2)
    return np.asarray(mask != 0)


class _Draws:
    """Stands in for the random numbers that a mechanism draws only after the choice.

    Each run of `count` rows, a power of 2, is a random lattice, so that means are nearly exact.
    """

    def __init__(self, simulator: Simulator, count: int) -> None:
        self._rows, self._count, self.were_asked_for = simulator.rows, count, False
        self.seed, self._earlier = 0, set[tuple[int, str, str]]()
        for index, mechanism in enumerate(simulator.hooks.mechanisms):
            intercept(mechanism, partial(self._call, index))

    def _call(self, index: int, name: str, method: Any, network: Any, *slot: Array) -> Any:
        def draw(kind: str, label: str, *shape: int) -> Any:
            if name not in _AFTER_THE_CHOICE:
                self._earlier.add((index, kind, label))
            if (index, kind, label) in self._earlier:
                return getattr(network, kind)(label, *shape)
            if kind == "uniform":
                return self._uniform(f"{index} {kind} {label}", shape)
            parts = self._uniform(f"{index} {kind} {label}", (*shape, 2))
            return np.sqrt(-np.log(parts[..., 0])) * np.exp(2j * np.pi * parts[..., 1])

        draws = {kind: partial(draw, kind) for kind in ("uniform", "rayleigh")}
        return method(Changed(network, **draws), *slot)

    def _uniform(self, label: str, shape: tuple[int, ...]) -> FloatArray:
        self.were_asked_for = True
        rng = np.random.default_rng([self.seed, zlib.crc32(label.encode())])
        each = self._rows // self._count, 1, math.prod(shape)
        steps, offsets = 2 * rng.integers(self._count, size=each) + 1, rng.random(each)
        points = (np.arange(self._count)[:, None] * steps & self._count - 1) / self._count
        return np.asarray(np.modf(points + offsets)[0].reshape(self._rows, *shape).clip(1e-12))


class _Played(NamedTuple):
    """Of some cases, each a state with an action and the groups that it moves."""

    reward: FloatArray  # [case]: the mean, without the links' terms
    case: IntArray  # [entry]
    following: IntArray  # [entry]: a state that may follow that case
    chance: FloatArray  # [entry]


class Rig:
    """A simulator that is put into any state, on any of a few numbered draws of the channels."""

    def __init__(self, config: CoreConfig, effects: Effects) -> None:
        said, self._effects = config.declared, effects
        self._config = config = config.replace(channel_model="gaussian", observation="features")
        self._probes = _PROBES_OF_A_MASK if said.masks_actions else _PROBES
        self._keys, self._played = replica_keys(3, self._probes), 0
        self._arrivals = np.array(
            [
                *itertools.product(
                    (0, 1), repeat=min(config.clusters, 20) * bool(said.source_queue_size)
                )
            ]
        )
        draws = 1
        if self._draws_after_the_choice():
            own = math.prod((int(state.high) + 1) ** state.size for state in said.states)
            cases = (
                own * Kinds.apart(config).states(config) * len(effects.action) * len(self._arrivals)
            )
            most = max(_MOST_DRAWS // len(self._arrivals), _FEWEST_DRAWS)
            draws = 1 << min(max(_DRAWS_IN_ALL // cases, _FEWEST_DRAWS), most).bit_length() - 1
        self._each = draws * len(self._arrivals)  # rows for a case
        rows = min(_ROWS, 2**28 // config.bytes_per_row)
        rows = max(rows // self._each, 1) * self._each
        if rows > 4 * _ROWS:
            raise NoOptimumError(
                f"the arrivals at {config.clusters} clusters have too many outcomes"
            )
        self._simulator = simulator = Simulator(config, rows, reads=["counts"], bits=False)
        self._draws, self._weights = _Draws(simulator, draws), np.ones(rows)
        self._arriving = np.tile(self._arrivals.repeat(draws, axis=0), (rows // self._each, 1))
        for each in simulator.hooks.arrivals:
            intercept(each.mechanism, self._arrive)

    def _draws_after_the_choice(self) -> bool:
        found: list[_Draws] = []
        if any(map(self._config.declared.any_defines, _AFTER_THE_CHOICE)):
            trial_run(self._config, prepare=lambda s: found.append(_Draws(s, 1)), slots=32)
        return any(each.were_asked_for for each in found)

    def _arrive(self, name: str, method: Any, network: Any, *slot: Array) -> Any:
        """Each combination of arrivals has a row of its own, and its probability as weight."""
        if name != "arrivals":
            return method(network, *slot)
        extra, certain = np.modf(np.broadcast_to(method(network), self._arriving.shape))
        self._weights = np.where(self._arriving, extra, 1 - extra).prod(axis=1) * len(
            self._arrivals
        )
        return certain + self._arriving

    def _observe(self, states: IntArray, probes: IntArray) -> Observation:
        """The last state fills any rows that are left."""
        rows = np.minimum(np.arange(self._simulator.rows), len(states) - 1)
        self._simulator.reset(Episode(self._keys[probes[rows]], Domain.CALIBRATION))
        load(self._simulator, states[rows])
        return self._simulator.observe(new_channels=True)

    def first_states(self) -> IntArray:
        keys = replica_keys(3, min(self._simulator.rows, 1024))
        rows = np.arange(self._simulator.rows) % len(keys)
        self._simulator.reset(Episode(keys[rows], Domain.CALIBRATION))
        return _state_of(self._simulator)

    def probe(self, states: IntArray) -> tuple[Array, Array]:
        """Marks [state] that are equal where the links are, and masks [state, draw, action]."""
        probes, marks, valid = self._probes, [], []
        cases = np.arange(len(states) * probes)
        for part in np.split(cases, range(self._simulator.rows, len(cases), self._simulator.rows)):
            batch = self._observe(states[part // probes], part % probes)
            shown = batch["distance"], batch["counts"], allowed(self._simulator)
            links = np.hstack(
                [*shown, batch.get("hop_distance", shown[0]).reshape(len(shown[0]), -1)]
            )
            if self._simulator.links.power is not None:
                links = np.hstack([links, self._simulator.links.power])
            marks.append(mark_of(links[: len(part)].astype(np.float64)))
            valid.append(batch["action_mask"][: len(part)] != 0)
        by_state = mark_of(np.concatenate(marks).reshape(len(states), probes))
        return by_state, np.concatenate(valid).reshape(len(states), probes, -1)

    def play(
        self, known: States, states: IntArray, actions: IntArray, groups: IntArray, probes: IntArray
    ) -> _Played:
        """Play these cases, and list the states that follow among those `known`."""
        simulator, each, parts = self._simulator, self._each, []
        if (played := self._played + len(states) * each) > _MOST_ROWS_PLAYED:
            raise NoOptimumError(
                f"there are over {len(known):,} states, and trying their actions would take over "
                f"{_MOST_ROWS_PLAYED:,} slots"
            )
        self._played, at_once, limits = played, simulator.rows // each, simulator.hooks.limits
        for first in range(0, len(states), at_once):
            count = min(at_once, len(states) - first)
            case = first + np.minimum(np.arange(simulator.rows) // each, count - 1)
            self._observe(states[case], probes[case])
            self._draws.seed = zlib.crc32(states[first].tobytes()) + first
            forced = np.ones(groups[case].size, bool), groups[case].ravel()
            # `counts` is still asked, since a later method may use what it has drawn or noted.
            vars(simulator.hooks)["limits"] = lambda slot, forced=forced: (limits(slot), forced)[1]
            _, reward, outcome = simulator.step(actions[case], is_last=True)
            del vars(simulator.hooks)["limits"]
            reward = reward if simulator.reward.by_success else -outcome["penalty"]
            hops, said = simulator.hops, simulator.actions.levels
            costs = np.take(said.costs, hops["level"]) + said.energy_price * hops["energy"]
            weights = self._weights[: count * each] / each
            reward = (reward + (costs * hops["sent"]).sum(axis=1))[: len(weights)] * weights
            reached = np.flatnonzero(weights)
            known.add(following := _state_of(simulator)[reached])
            check_size(len(known), len(self._effects.action), at_least=True)
            pairs, inverse = np.unique(
                case[reached] * len(known) + known.index(following), return_inverse=True
            )
            chances = np.bincount(inverse, weights[reached])
            parts.append(
                (reward.reshape(count, each).sum(axis=1), *np.divmod(pairs, len(known)), chances)
            )
        return _Played(*map(np.concatenate, zip(*parts, strict=True)))


def mark_of(rows: Array) -> Array:
    """[row]: a number that is equal for equal rows of 64-bit values."""
    numbers = np.ascontiguousarray(rows).view(np.uint64)
    factors = np.random.default_rng(0).integers(2**63, size=numbers.shape[1], dtype=np.uint64)
    return np.asarray((numbers ^ (numbers >> np.uint64(32))) @ (factors | np.uint64(1)))


class Learned(NamedTuple):
    states: States
    effects: Effects
    model: Model
    marks: Array  # [state]: equal for states in which the links are alike
    worth: FloatArray | None  # [state]: the reward after a move into it, if it depends on no more


def deliveries(config: CoreConfig, delivered: IntArray) -> FloatArray:
    """What the groups that `States.after` delivers earn, or −∞ where the action is masked."""
    packets = config.users * config.antennas * reward_of(config).counts_packets
    return np.where(delivered < 0, -np.inf, packets * delivered)


def by_queues(config: CoreConfig, kinds: Kinds) -> Learned | None:
    """For mechanisms that do not mind which hops were sent. None if a trial shows that they do.

    An afterstate is then a state of the queues, and an idle slot shows what follows it.
    """
    said, idle, effects = config.declared, actions_of(config).idle, Effects.on(config)
    is_run = any(map(said.any_defines, _AFTER_THE_CHOICE))
    if said.states or said.any_defines("after") or (is_run and idle is None):
        return None
    check_size(kinds.states(config), len(effects.action))
    states = States.of_the_queues(config, kinds)
    after, delivered = states.after(states.listed, effects)
    worth, onward = -config.delay_weight * states.levels.sum(axis=1), None
    marks, count = np.zeros(len(states), np.uint64), len(states)
    rig = Rig(config, effects) if is_run or any(map(said.any_defines, _OF_THE_LINKS)) else None
    if rig and any(map(said.any_defines, _OF_THE_LINKS)):
        marks = rig.probe(states.listed)[0]
    if rig and is_run:
        none = np.zeros((count, effects.groups.shape[1]), np.int64)
        played = rig.play(states, states.listed, np.full(count, idle), none, none[:, 0])
        worth, onward = played.reward, _sparse(played, count)
    model = Model(after, deliveries(config, delivered) + worth[after], onward)
    learned = Learned(states, effects, model, marks, worth)
    return learned if not (rig and is_run) or _holds_for_any_hop(config, rig, learned) else None


def _sparse(played: _Played, states: int) -> Any:
    entries = played.chance, (played.case, played.following)
    return scipy.sparse.csr_array(entries, shape=(len(played.reward), states))


def _holds_for_any_hop(config: CoreConfig, rig: Rig, learned: Learned) -> bool:
    """Whether hops, from states with their queues in any order, do as an idle slot after them."""
    states, effects, rng = learned.states, learned.effects, np.random.default_rng(0)
    tops = states.listed.max(axis=0)
    tops[: config.buffers] = config.depth
    tried = rng.integers(tops + 1, size=(_CHECKED, len(tops)))
    valid = rig.probe(tried)[1]
    probe, action = np.divmod(
        (rng.random(valid.shape) * valid).reshape(_CHECKED, -1).argmax(1), valid.shape[2]
    )
    effect = effects.of[action, rng.integers(effects.of.shape[1], size=_CHECKED)]
    after, delivered = (part[np.arange(_CHECKED), effect] for part in states.after(tried, effects))
    played = rig.play(states, tried, action, effects.groups[effect], probe)
    assert learned.worth is not None
    values = rng.random(len(states))
    expected = deliveries(config, delivered) + (learned.worth + learned.model.worth(values))[after]
    return bool(np.allclose(played.reward + _sparse(played, len(states)) @ values, expected))


def by_running(config: CoreConfig) -> Learned:
    """Every outcome of every action, in each state that the network can reach from its start."""
    effects, states = Effects.on(config, by_action=True), States(config, Kinds.apart(config))
    check_size(states.kinds.states(config), len(effects.action), bool(config.declared.states))
    rig, found, marks, cases = (
        Rig(config, effects),
        list[_Played](),
        list[Array](),
        list[IntArray](),
    )
    states.add(rig.first_states())
    while (done := sum(map(len, marks))) < len(states):
        mark, valid = rig.probe(states.listed[done : done + 4096])
        valid = valid[:, :, effects.action]
        state, effect = np.nonzero(valid.any(axis=1))
        first, last = valid.argmax(axis=1), valid.shape[1] - 1 - valid[:, ::-1].argmax(axis=1)
        new = np.column_stack([done + state, effect, first[state, effect], last[state, effect]])
        played = _play(rig, states, effects, new, 2)
        found.append(played._replace(case=played.case + sum(map(len, cases))))
        marks.append(mark)
        cases.append(new)
    played, every = _Played(*map(np.concatenate, zip(*found, strict=True))), np.concatenate(cases)

    tried, count = every[np.random.default_rng(0).permutation(len(every))[:_CHECKED]], len(states)
    first, last = (_play(rig, states, effects, tried, column) for column in (2, 3))
    is_alike = all(
        np.shape(a) == np.shape(b) and np.allclose(a, b) for a, b in zip(first, last, strict=True)
    )
    if not is_alike:
        raise NoOptimumError(
            "a mechanism's after(), arrivals() or reward() depends on the slot's channels, or on a "
            "draw that an earlier method has made, and not only on the hops and the states"
        )
    shape = count, len(effects.action)
    after, earned = np.zeros(shape, np.int64), np.full(shape, -np.inf)
    after[every[:, 0], every[:, 1]] = np.arange(len(every))
    earned[every[:, 0], every[:, 1]] = played.reward
    model = Model(after, earned, _sparse(played, len(states))[:, :count])
    states.listed = states.listed[:count]
    return Learned(states, effects, model, np.concatenate(marks), None)


def _play(rig: Rig, states: States, effects: Effects, cases: IntArray, column: int) -> _Played:
    """`cases` is [case, state | effect | two draws of the channels on which it is valid]."""
    state, effect = cases[:, 0], cases[:, 1]
    moves = effects.action[effect], effects.groups[effect]
    return rig.play(states, states.listed[state], *moves, cases[:, column])
