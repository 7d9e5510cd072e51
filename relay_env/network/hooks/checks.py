"""Calls one mechanism, and checks what it gives back. Every error names the mechanism."""

from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from relay_env.interface.batch import Batch, Turn
from relay_env.interface.declaration import Declaration, Gain
from relay_env.interface.mechanism import Mechanism
from relay_env.interface.outcome import OF_ONE_HOP, READ_THE_HOPS
from relay_env.interface.shown import Shown
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.network.actions import actions_of
from relay_env.support.arrays import Array, FloatArray, Observation

Figures = dict[str, tuple[FloatArray, FloatArray]]  # each a value and its weight, [row]

MAX_ARRIVALS, MAX_GAIN, MAX_AMPLITUDE = 10_000, 1e12, 1e7
_FINITE = float(np.finfo(float).max)
_BOOL, _F32, _F64 = np.dtype(bool), np.dtype(np.float32), np.dtype(float)
_KINDS = {
    "b": "booleans",
    "biu": "booleans or whole numbers (use astype(int))",
    "biuf": "real numbers",
}
_TWO_MODES = (
    "has a mode axis of length 2, which leaves out the direct links of direct_gain_db. Give it "
    "the length config.modes, which is 3, or the length 1 for all modes"
)
_POOLED = (
    "is one value for the whole batch, and it changes. Keep the batch axis, as in sum(axis=1), "
    "or use np.full(network.rows, value) if all environments do share it"
)


class Checked:
    """One mechanism of a simulator. Its methods return arrays that a kernel may trust."""

    def __init__(
        self,
        mechanism: Mechanism,
        said: Declaration,
        shown: list[Shown],
        batch: Batch,
        turn: Turn,
        namesakes: int,
    ) -> None:
        """`namesakes` come before it, and each has random numbers of its own."""
        self.mechanism, self.said, self._batch, self._turn = mechanism, said, batch, turn
        self._stream = f"{mechanism.name} #{namesakes}" if namesakes else mechanism.name
        self._shown = {each.key: ((batch.rows, each.size), each.low, each.high) for each in shown}
        self._observed = self._shown.keys() - said.states.keys()
        config, rows = batch.config, batch.rows
        self._rows, self._clusters = (rows,), (rows, config.clusters)
        self._relays = rows, config.relays
        self._table, self._links = (
            actions_of(config),
            (rows, config.modes, *self._clusters[1:], config.relays),
        )
        self._calls = Launcher(1).calls
        self._lone_values: dict[str, Any] = {}
        self._figures: set[str] | None = None

    def reset(self) -> None:
        for name in self.said.states:
            setattr(self.mechanism, name, np.zeros(self._shown[name][0], np.int64))
        self._call("reset")

    def state(self, name: str) -> Array:
        """One of its declared states, [row, place], which must have stayed what it declared."""
        value, (shape, _, top) = np.asarray(getattr(self.mechanism, name)), self._shown[name]
        if value.shape != shape:
            raise self.fault(f"the state {name}", f"needs shape {shape}, found {value.shape}")
        if value.dtype.kind not in "biu" and (value % 1 != 0).any():
            raise self.fault(f"the state {name}", "must hold whole numbers")
        return self._reals(f"the state {name}", value, shape, 0.0, top)

    def feedback(self, reported: tuple[Array, Array]) -> tuple[Array, Array]:
        """What it makes of the uplinks and downlinks that are `reported`."""
        self._turn.reported = reported
        try:
            given = self._call("feedback")
        finally:
            self._turn.reported = None
        shapes = tuple(each.shape for each in reported)
        found = (
            tuple(map(np.shape, given)) if isinstance(given, tuple | list) else type(given).__name__
        )
        if found != shapes:
            raise self.fault(
                "feedback()", f"must return (ma, bc) of shapes {shapes}, found {found}"
            )
        if any(np.asarray(each).dtype.kind not in "iufc" for each in given):
            raise self.fault("feedback()", "must return complex numbers")
        ma, bc = (np.require(each, np.complex64, ["C", "W"]) for each in given)
        for part in (ma, bc):
            if not np.abs(part.view(_F32)).max() <= MAX_AMPLITUDE:
                raise self.fault("feedback()", f"has a NaN, or an entry above {MAX_AMPLITUDE:g}")
        return ma, bc

    def gain(self) -> Gain:
        """Each factor is a number, or [row, link]."""
        given = self._gain("gain")
        for name, factor in zip(Gain._fields, given, strict=True):
            if type(factor) is not int:
                self._check_axes(f"gain().{name}", factor, (0, 4))
        factors = self._factors("gain", given, self._links)
        return Gain(
            *(each if type(each) is float else self._table.by_link(each) for each in factors)
        )

    def joint_gain(self, actions: int) -> Gain:
        """Each factor is a number, or [row, joint action, hop]."""
        return self._factors("joint_gain", self._gain("joint_gain"), (*self._rows, actions, 2))

    def _gain(self, method: str) -> Gain:
        if not isinstance(given := self._call(method), Gain):
            found = type(given).__name__
            raise self.fault(f"{method}()", f"must return a relay_env.Gain, not {found}")
        return given

    def _factors(self, method: str, given: Gain, shape: tuple[int, ...]) -> Gain:
        factors: list[Any] = []
        for name, factor in zip(Gain._fields, given, strict=True):
            what, low = f"{method}().{name}", 1 / MAX_GAIN if name == "noise" else 0.0
            if type(factor) is int and factor == 1:  # the default
                factors.append(1.0)
            elif np.ndim(factor):
                factors.append(self._reals(what, factor, shape, low, MAX_GAIN))
            else:
                self._refuse_pooled(what, factor)
                factors.append(self._reals(what, factor, (), low, MAX_GAIN).item())
        return Gain(*factors)

    def allows(self) -> Array:
        """[row, hop]."""
        allowed = self._call("allows")
        self._check_axes("allows()", allowed, (0, 4, 5))
        if np.ndim(allowed) == 5:
            shape = *self._rows, *self._table.grid.shape
            return self._table.spread(self._shaped("allows()", allowed, shape, "b"))
        if np.ndim(allowed) == 0:
            self._refuse_pooled("allows()", allowed)
        return self._table.spread(self._shaped("allows()", allowed, self._links, "b")[:, None])

    def observe(self, observation: Observation) -> None:
        """Add its keys to `observation`."""
        given = self._mapping("observe")
        if given.keys() != self._observed:
            raise self.fault("observe()", f"gives the keys {[*given]}, which `shows` must list")
        for key, (shape, low, high) in self._shown.items():
            value = given[key] if key in given else self.state(key)
            if not _is_ready(value, _F64, shape):
                value = np.asarray(value)
                if value.shape[:1] != self._rows or value.size != shape[0] * shape[1]:
                    raise self.fault(key, f"needs shape {shape}, found {value.shape}")
                self._check_order(key, value.shape[1:])
                value = self._floats(key, value.reshape(shape), shape)
            observation[key] = copy = np.empty(shape, _F32)
            if not self._calls[_copy_within](value, low, high, copy):
                self._reals(key, value, shape)
                raise self.fault(key, f"leaves the range of {low:g} to {high:g} in `shows`")

    def _check_order(self, key: str, shape: tuple[int, ...]) -> None:
        """An array of all links, with its axes in another order, would be scrambled."""
        given, needed = (
            [size for size in each if size > 1] for each in (shape, (2, *self._links[2:]))
        )
        if given != needed and sorted(given) == sorted(needed):
            problem = f"needs the axes [batch, mode, cluster, relay], found {(*self._rows, *shape)}"
            raise self.fault(key, problem)

    def counts(self, slot: Array) -> Array:
        """[row] of booleans, or of int64."""
        given = self._call("counts", slot)
        if _is_ready(given, _BOOL, self._rows):
            return given  # type: ignore[no-any-return]
        counted = self._shaped("counts()", given, self._rows, "biu")
        self._refuse_pooled("counts()", given)
        if counted.min() < 0:
            raise self.fault("counts()", f"must not be negative, and gave {counted.min()}")
        return counted.copy() if counted.dtype == bool else counted.astype(np.int64)

    def arrivals(self) -> FloatArray:
        given = self._call("arrivals")
        if not _is_ready(given, _F64, self._clusters):
            self._refuse_pooled("arrivals()", given)
        return self._reals("arrivals()", given, self._clusters, 0.0, float(MAX_ARRIVALS))

    def pilots(self, slot: Array) -> tuple[Array, Array]:
        given = self._call("pilots", slot)
        if not (isinstance(given, tuple) and len(given) == 2):
            raise self.fault("pilots()", "must return a pair: [batch, cluster] and [batch, relay]")
        return self._booleans(given[0], self._clusters), self._booleans(given[1], self._relays)

    def _booleans(self, given: Any, shape: tuple[int, int]) -> Array:
        if _is_ready(given, _BOOL, shape):
            return given  # type: ignore[no-any-return]
        return np.array(self._shaped("pilots()", given, shape, "b"), order="C")

    def after(self, slot: Array) -> None:
        self._turn.may_drop, self._turn.may_mark_late = self.said.drops, self.said.marks_late
        self._call("after", slot)

    def reward(self, slot: Array) -> FloatArray:
        given = self._call("reward", slot)
        if not _is_ready(given, _F64, self._rows):
            self._refuse_pooled("reward()", given)
        elif self._calls[is_within](given, -_FINITE, _FINITE):
            return given  # type: ignore[no-any-return]
        return self._reals("reward()", given, self._rows)

    def info(self, slot: Array) -> dict[str, Array]:
        given, declared = self._mapping("info", slot), self.said.info
        if given.keys() != declared.keys():
            raise self.fault("info()", f"gives the keys {[*given]}, and declares {[*declared]}")
        for key in declared:
            self._refuse_pooled(key, given[key])
        kinds = {bool: "b", int: "biu", float: "biuf"}
        return {
            key: self._shaped(key, given[key], self._rows, kinds[kind]).astype(kind)
            for key, kind in declared.items()
        }

    def figures(self, slot: Array) -> Figures:
        figures = {}
        for name, figure in self._mapping("figures", slot).items():
            pair = figure if isinstance(figure, tuple) and len(figure) == 2 else (figure, 1)
            value, weight = (self._reals(name, part, self._rows).copy() for part in pair)
            self._refuse_pooled(name, pair[0])
            self._refuse_pooled(f"{name}'s weight", pair[1])
            if (metric := self.said.metrics.get(name)) and pair is not figure:
                self._reals(name, value, self._rows, float(metric.low), float(metric.high))
            figures[name] = value, weight
        if self._figures is None:
            self._figures = set(figures)
        if figures.keys() != self._figures or not all(str(n).isidentifier() for n in figures):
            raise self.fault("figures()", "must give the same names, like a_name, in every slot")
        if missing := self.said.metrics.keys() - figures.keys():
            raise self.fault("figures()", f"lacks the declared metrics {sorted(missing)}")
        return figures

    def fault(self, what: str, problem: str) -> ValueError:
        return ValueError(f"mechanism {self.mechanism.name}: {what} {problem}")

    def _call(self, method: str, *slot: Array) -> Any:
        self._turn.stream, self._turn.method = self._stream, method
        try:
            return getattr(self.mechanism, method)(self._batch, *slot)
        except (ValueError, IndexError) as error:  # NumPy's words for shapes that don't fit
            hint = ". The network cannot be changed this way: work on a copy()"
            problem = f"failed: {error}{hint if 'read-only' in str(error) else ''}"
            raise self.fault(f"{method}()", problem) from error
        except (KeyError, numba.TypingError) as error:  # a kernel may read a field that is absent
            if self._table.joint and any(f"'{key}'" in str(error) for key in OF_ONE_HOP):
                raise self.fault(f"{method}()", f"failed: {READ_THE_HOPS}") from error
            raise

    def _mapping(self, method: str, *slot: Array) -> Mapping[str, Any]:
        given = self._call(method, *slot)
        if type(given) is not dict and not isinstance(given, Mapping):
            raise self.fault(f"{method}()", f"must return a dict, not {type(given).__name__}")
        return given

    def _check_axes(self, what: str, given: Any, allowed: tuple[int, ...]) -> None:
        if np.ndim(given) not in allowed:
            problem = f"needs the axes [batch, mode, cluster, relay], found shape {np.shape(given)}"
            raise self.fault(what, problem)
        if self._links[1] == 3 and np.shape(given)[-3:-2] == (2,):
            raise self.fault(what, _TWO_MODES)

    def _shaped(self, what: str, given: Any, shape: tuple[int, ...], kinds: str) -> Array:
        value = np.asarray(given)
        if value.dtype.kind not in kinds:
            raise self.fault(what, f"must be {_KINDS[kinds]}, found {value.dtype}")
        try:
            return value if value.shape == shape else np.broadcast_to(value, shape)
        except ValueError:
            axes = "The first axis is the batch"
            if what.startswith("joint_gain"):
                axes = "The axes are [batch, joint action, hop]"
            raise self.fault(what, f"needs shape {shape}, found {value.shape}. {axes}") from None

    def _floats(self, what: str, given: Any, shape: tuple[int, ...]) -> FloatArray:
        if _is_ready(given, _F64, shape):
            return given  # type: ignore[no-any-return]
        return np.array(self._shaped(what, given, shape, "biuf"), float, order="C")

    def _reals(
        self,
        what: str,
        given: Any,
        shape: tuple[int, ...],
        low: float = -_FINITE,
        high: float = _FINITE,
    ) -> FloatArray:
        values = self._floats(what, given, shape)
        if not self._calls[is_within](values.reshape(-1), low, high):
            if not np.isfinite(values).all():
                raise self.fault(what, "has a NaN or an infinity")
            worst = values.min() if values.min() < low else values.max()
            raise self.fault(what, f"must lie from {low:g} to {high:g}, and gave {worst:g}")
        return values

    def _refuse_pooled(self, what: str, given: Any) -> None:
        """One value for the whole batch must be a constant, or it is a sum that lacks `axis`."""
        if self._rows != (1,) and np.size(given) == 1:
            value = np.asarray(given).item()
            if self._lone_values.setdefault(what, value) != value and value == value:
                raise self.fault(what, _POOLED)


def _is_ready(given: Any, dtype: np.dtype[Any], shape: tuple[int, ...]) -> bool:
    return (
        type(given) is np.ndarray
        and given.dtype is dtype
        and given.shape == shape
        and given.flags.carray  # contiguous, aligned and writable, as the kernels were compiled for
    )


@BriefKernel
def is_within(_start: int, _stop: int, values: FloatArray, low: float, high: float) -> bool:
    """Whether all the values lie from `low` to `high`. A NaN does not."""
    inside = True
    for at in range(values.size):
        inside &= (item(values, at) >= low) & (item(values, at) <= high)
    return inside


@BriefKernel
def _copy_within(
    _start: int, _stop: int, values: FloatArray, low: float, high: float, out: FloatArray
) -> bool:
    """Returns whether the copy lies in the range, in the single precision of the space."""
    is_within = True
    for at in range(values.size):
        value = np.float32(item(values, at))
        put(out, at, value)
        is_within &= bool(value >= np.float32(low)) & bool(value <= np.float32(high))
    return is_within
