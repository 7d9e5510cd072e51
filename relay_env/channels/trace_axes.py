"""Finding a trace's two arrays in a file, and which axis is which."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from relay_env.channels.trace_formats import PARTS, Contents, Variable
from relay_env.support.arrays import Array

ARRAYS = {
    "h_ma": "slot, cluster, relay, relay antenna, stream",
    "h_bc": "slot, cluster, relay, user, user antenna, stream",
}
_MOST_LISTED = 12
Shape = tuple[int, ...]

# Each way to store the axes, as the order that brings them to `ARRAYS`' own.
ORDERS: dict[str, Callable[[list[int]], list[int]]] = {
    "time first": lambda axes: axes,
    "time last": lambda axes: axes[-1:] + axes[:-1],
    # A column-major writer reverses either of those.
    "all axes reversed": lambda axes: axes[::-1],
    "time first and the other axes reversed": lambda axes: axes[:1] + axes[:0:-1],
}


class Reading(NamedTuple):
    variable: Variable
    order: str
    pairs: bool  # whether a last axis holds the real and the imaginary part

    @property
    def shape(self) -> Shape:
        stored = self.variable.shape[: -1 if self.pairs else None]
        return tuple(stored[axis] for axis in ORDERS[self.order]([*range(len(stored))]))

    def fits(self, slot: Shape) -> bool:
        """Axes of length 1 may be missing or extra."""
        shape = self.shape
        return bool(shape and shape[0]) and _squeezed(shape[1:]) == _squeezed(slot)

    @property
    def arrangement(self) -> tuple[int, ...]:
        """The order of the stored axes that are longer than 1. Readings that share it are one."""
        stored = self.variable.shape[: -1 if self.pairs else None]
        return tuple(axis for axis in ORDERS[self.order]([*range(len(stored))]) if stored[axis] > 1)

    def read(self, slot: Shape) -> Array:
        values = self.variable.read()
        values = values[..., 0] + 1j * values[..., 1] if self.pairs else values
        return values.transpose(ORDERS[self.order]([*range(values.ndim)])).reshape(-1, *slot)


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)


def listing(contents: Contents) -> str:
    names = [*contents][:_MOST_LISTED]
    more = f" and {len(contents) - len(names)} more" if len(contents) > len(names) else ""
    kinds = "; ".join(f"{name} is {contents[name]}" for name in names)
    return f"{', '.join(names)}{more} ({kinds})" if names else "no variable"


def variable_named(contents: Contents, name: str) -> Variable:
    """At the top or, if only one is, inside a group or a struct. Its halves may be stored apart."""
    whole = {key: value for key, value in contents.items() if value.kind != "struct"}
    for key, real in contents.items():
        for stem, glue, (re, im) in ((name, glue, part) for glue in "/_" for part in PARTS):
            imaginary = contents.get(key.removesuffix(re) + im)
            if f"/{key}".endswith(f"/{stem}{glue}{re}") and imaginary and real[:2] == imaginary[:2]:
                whole.setdefault(key.removesuffix(glue + re), _from_halves(real, imaginary))
    found = [name] if name in whole else [key for key in whole if key.endswith(f"/{name}")]
    if len(found) > 1:
        raise ValueError(f"{name} is there more than once: {', '.join(found)}")
    if not found:
        raise ValueError(f"no array {name!r}; found {listing(contents)}")
    variable = whole[found[0]]
    if variable.kind not in ("real", "complex"):
        unread = ", which are not read (allow_pickle=False)" * (variable.kind == "Python objects")
        raise ValueError(f"{name} must be an array of complex numbers, but is {variable}{unread}")
    return variable


def _from_halves(real: Variable, imaginary: Variable) -> Variable:
    kind = "complex" if real.kind == "real" else real.kind
    return real._replace(kind=kind, read=lambda: real.read() + 1j * imaginary.read())


def readings(variable: Variable) -> list[Reading]:
    pairs = variable.kind == "real" and variable.shape[-1:] == (2,)
    orders = [*ORDERS][: None if variable.may_be_reversed else 2]
    return [Reading(variable, order, p) for p in {False, pairs} for order in orders]


def reading_of(contents: Contents, slots: tuple[Shape, ...]) -> tuple[list[Reading], list[str]]:
    """The one way to read both arrays as slots of these shapes, and what the user should know."""
    options, variables = [], [variable_named(contents, name) for name in ARRAYS]
    for name, variable, slot in zip(ARRAYS, variables, slots, strict=True):
        if not (fitting := [reading for reading in readings(variable) if reading.fits(slot)]):
            raise ValueError(_misfit(name, slot, variable))
        options.append([reading for reading in fitting if reading.pairs] or fitting)
    both = [[ma, bc] for ma in options[0] for bc in options[1] if ma.shape[0] == bc.shape[0]]
    if not both:
        ma, bc = (option[0].shape[0] for option in options)
        raise ValueError(f"h_ma has {ma} slots and h_bc has {bc}")
    both = [pair for pair in both if pair[0].order == pair[1].order] or both
    # Axes of length 1 that stand where they belong tell the order, if nothing else does.
    both = [pair for pair in both if all(map(_is_exact, pair, slots))] or both
    both = list({(ma.arrangement, bc.arrangement): [ma, bc] for ma, bc in both[::-1]}.values())[
        ::-1
    ]
    if len(both) > 1 and math.prod(both[0][0].shape) > math.prod(slots[0]):
        ways = " or ".join(dict.fromkeys(ma.order for ma, _ in both))
        raise ValueError(
            f"the shapes {variables[0].shape} and {variables[1].shape} can be read with {ways}: "
            "save them with time first and every axis present, as .npz or .mat"
        )
    (clusters, relays, *_), found = slots[0], both[0][0].shape[1:3]
    if found == (clusters, relays) or (clusters == 1) == (relays == 1):
        return both[0], []
    if found == (relays, clusters):
        raise ValueError(_misfit("h_ma", slots[0], variables[0]))
    return both[0], [
        f"h_ma's shape {variables[0].shape} does not show whether its {clusters * relays} links "
        f"are clusters or relays. It is read as {('slots', *slots[0])}: keep the axis of length 1"
    ]


def _is_exact(reading: Reading, slot: Shape) -> bool:
    return reading.shape[1:] == slot


def _misfit(name: str, slot: Shape, variable: Variable) -> str:
    return (
        f"{name} must have shape (slots, {', '.join(map(str, slot))}) = ({ARRAYS[name]}), or that "
        f"with slots last; found {variable.shape}. `relay-bench trace` shows the fields that fit"
    )


def sizes_that_fit(contents: Contents) -> list[dict[str, Any]]:
    """The `clusters`, `relays`, `antennas` and `exchange` that h_ma's shape suggests."""
    found: list[dict[str, Any]] = []
    for reading in readings(variable_named(contents, "h_ma")):
        shape = reading.shape[1:]
        sides = _squeezed(shape)[-2:]
        if len(sides) == 2 and sides[0] == sides[1]:
            links = shape[:2] if len(shape) == 4 else _squeezed(shape)[:-2]
            for clusters, relays in {(1, 1, *links)[-2:], (*links, 1, 1)[:2]}:
                sizes = {"clusters": clusters, "relays": relays}
                found += [sizes | {"antennas": sides[0] // 2}] * (sides[0] % 2 == 0)
                found.append(sizes | {"antennas": sides[0], "exchange": "one-way"})
    return [sizes for index, sizes in enumerate(found) if sizes not in found[:index]]
