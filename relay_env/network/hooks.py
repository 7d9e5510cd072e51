"""Calls the mechanisms of one simulator in turn, and checks what users' own give back."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from relay_env.network.actions import Actions
from relay_env.network.batch import Batch
from relay_env.network.mechanism import BuiltIn, Mechanism
from relay_env.network.observation import shown_by
from relay_env.support.arrays import Array, FloatArray, Observation

Figures = dict[str, tuple[FloatArray, FloatArray]]  # each a value and its weight, [row]

_POOLED = (
    "is one value for all rows, and it changes. Keep the row axis, as in sum(axis=1), or use "
    "np.full(network.rows, value) if all rows do share it"
)


class Hooks:
    """For each method, the bound methods of the mechanisms that define it."""

    def __init__(self, mechanisms: list[Mechanism], batch: Batch) -> None:
        self._batch, self._actions = batch, Actions(batch.config)
        callers: list[BuiltIn | _Checked] = []
        instances = Counter[str]()
        for mechanism in mechanisms:
            if isinstance(mechanism, BuiltIn):
                callers.append(mechanism)
            else:
                callers.append(_Checked(mechanism, batch, instances[mechanism.name]))
                instances[mechanism.name] += 1

        def bound(name: str) -> list[Callable[..., Any]]:
            pairs = zip(callers, mechanisms, strict=True)
            return [getattr(caller, name) for caller, own in pairs if own.defines(name)]

        self.reset, self.known, self.observe = map(bound, ("reset", "known", "observe"))
        self.after, self.reward, self.figures = map(bound, ("after", "reward", "figures"))
        self._masks, self._counts = bound("mask"), bound("counts")
        names = [mechanism.name for mechanism in mechanisms if mechanism.defines("allows")]
        self._allows = [*zip(names, bound("allows"), strict=True)]
        for mechanism in mechanisms:
            if mechanism.shows and not mechanism.defines("observe"):
                raise ValueError(f"mechanism {mechanism.name}: `shows` needs an observe()")

    def look(self, valid: Array, observation: Observation) -> None:
        """Mask actions, and add what the mechanisms show."""
        for mask in self._masks:
            mask(self._batch, valid)
        for name, allows in self._allows:
            by_part = self._actions.split(valid)
            by_part &= allows(self._batch)[:, None]
            if self._actions.idle is None and not valid.any(axis=1).all():
                raise ValueError(f"mechanism {name}: allows() leaves no action. Set idle=True")
        for observe in self.observe:
            observation |= observe(self._batch)

    def counted(self, slot: Array) -> Any:
        counted = None
        for counts in self._counts:
            own = counts(self._batch, slot)
            counted = own if counted is None else counted & own
        return counted

    def figures_of(self, slot: Array) -> Figures:
        found: Figures = {}
        for figures in self.figures:
            for name in (own := figures(self._batch, slot)).keys() & found.keys():
                raise ValueError(f"two mechanisms have a figure called {name!r}")
            found |= own
        return found


class _Checked:
    """A user's mechanism. It gets the slot read-only, and every error names it."""

    def __init__(self, mechanism: Mechanism, batch: Batch, namesakes: int) -> None:
        """`namesakes` come before it, and each has random numbers of its own."""
        self._stream = f"{mechanism.name} #{namesakes}" if namesakes else mechanism.name
        self._lone_values: dict[str, Any] = {}
        self._warned: set[str] = set()
        self._mechanism, self._shown = mechanism, shown_by(mechanism, batch.config)
        self._rows = (batch.rows,)
        self._figures: set[str] | None = None
        self._links = batch.rows, 2, batch.config.clusters, batch.config.relays

    def reset(self, network: Batch) -> None:
        self._call("reset", network)

    def after(self, network: Batch, slot: Array) -> None:
        self._call("after", network, slot)

    def allows(self, network: Batch) -> Array:
        allowed = self._call("allows", network)
        if np.ndim(allowed) not in (0, 4):
            raise self._fault(
                "allows()",
                f"needs the axes [row, mode, cluster, relay], found shape {np.shape(allowed)}",
            )
        if np.ndim(allowed) == 0:
            self._warn_if_pooled("allows()", allowed)
        return self._shaped("allows()", allowed, self._links, "b")

    def counts(self, network: Batch, slot: Array) -> Array:
        counted = self._shaped(
            "counts()", given := self._call("counts", network, slot), self._rows, "b"
        )
        self._warn_if_pooled("counts()", given)
        return counted.copy()

    def reward(self, network: Batch, slot: Array) -> None:
        slot["penalty"] -= self._shaped(
            "reward()", given := self._call("reward", network, slot), self._rows
        )
        self._warn_if_pooled("reward()", given)

    def observe(self, network: Batch) -> Observation:
        found, seen = self._mapping("observe", network), {}
        if found.keys() != {shown.key for shown in self._shown}:
            raise self._fault("observe()", f"gives the keys {[*found]}, which `shows` must list")
        for key, _, size, low, high in self._shown:
            value = np.asarray(found[key])
            if value.shape[:1] != self._rows or value.size != network.rows * size:
                raise self._fault(key, f"needs shape {(*self._rows, size)}, found {value.shape}")
            seen[key] = self._shaped(key, value, value.shape).astype(np.float32).reshape(-1, size)
            if seen[key].min() < np.float32(low) or seen[key].max() > np.float32(high):
                raise self._fault(key, f"leaves the range of {low:g} to {high:g} in `shows`")
        return seen

    def figures(self, network: Batch, slot: Array) -> Figures:
        found = {}
        for name, figure in self._mapping("figures", network, slot).items():
            pair = figure if isinstance(figure, tuple) and len(figure) == 2 else (figure, 1)
            value, weight = (self._shaped(name, part, self._rows).astype(float) for part in pair)
            if self._is_pooled(name, pair[0]) or self._is_pooled(f"{name}'s weight", pair[1]):
                raise self._fault(name, _POOLED)
            found[name] = value, weight
        self._figures = set(found) if self._figures is None else self._figures
        if found.keys() != self._figures or not all(str(name).isidentifier() for name in found):
            raise self._fault("figures()", "must give the same names, like a_name, in every slot")
        return found

    def _is_pooled(self, what: str, given: Any) -> bool:
        """Whether it is one value for the whole batch, and no constant: a sum that lacks `axis`."""
        if self._rows == (1,) or np.size(given) != 1:
            return False
        value = np.asarray(given).item()
        return bool(self._lone_values.setdefault(what, value) != value)

    def _warn_if_pooled(self, what: str, given: Any) -> None:
        """It may follow the clock alone, which is sound."""
        if what not in self._warned and self._is_pooled(what, given):
            self._warned.add(what)
            warnings.warn(str(self._fault(what, _POOLED)), stacklevel=2)

    def _call(self, method: str, network: Batch, *slot: Array) -> Any:
        network.drawing, views = self._stream, [part.view() for part in slot]
        for view in views:
            view.flags.writeable = False
        try:
            return getattr(self._mechanism, method)(network, *views)
        except (ValueError, IndexError) as error:  # NumPy's words for shapes that don't fit
            hint = ". The network cannot be changed this way: work on a copy()"
            problem = f"failed: {error}{hint if 'read-only' in str(error) else ''}"
            raise self._fault(f"{method}()", problem) from error

    def _mapping(self, method: str, *arguments: Any) -> Mapping[str, Any]:
        if not isinstance(found := self._call(method, *arguments), Mapping):
            raise self._fault(f"{method}()", f"must return a dict, not {type(found).__name__}")
        return found

    def _shaped(self, what: str, given: Any, shape: tuple[int, ...], kinds: str = "biuf") -> Array:
        value = np.asarray(given)
        if value.dtype.kind not in kinds:
            raise self._fault(
                what,
                f"must be {'booleans' if kinds == 'b' else 'real numbers'}, found {value.dtype}",
            )
        if value.dtype.kind == "f" and not np.isfinite(value).all():
            raise self._fault(what, "has a NaN or an infinity")
        try:
            return value if value.shape == shape else np.broadcast_to(value, shape)
        except ValueError:
            raise self._fault(what, f"needs shape {shape}, found {value.shape}") from None

    def _fault(self, what: str, problem: str) -> ValueError:
        return ValueError(f"mechanism {self._mechanism.name}: {what} {problem}")


def checked_chances(mechanism: Mechanism, sending: int, links: Any) -> Array:
    """What a user's `chances` gives, if those are probabilities that broadcast to [row, action]."""
    chances = np.asarray(mechanism.chances(links))
    if chances.dtype.kind not in "biuf":
        problem = f"must return probabilities, found {chances.dtype}"
    elif chances.ndim > 2 or chances.shape[-1:] not in ((), (1,), (sending,)):
        problem = f"needs shape [row, {sending}], found {chances.shape}"
    elif not (is_valid := (chances >= 0) & (chances <= 1 + 1e-6)).all():
        problem = f"must lie from 0 to 1, and gave {chances[~is_valid].flat[0]}"
    else:
        return chances
    raise ValueError(f"mechanism {mechanism.name}: chances() {problem}")
