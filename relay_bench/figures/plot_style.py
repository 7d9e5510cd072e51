"""How a figure is labelled and arranged. docs/sweeps.md explains each field."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from relay_env.support.validation import Real, Settings, choice

_PLACES = [f"{y} {x}" for y in ("upper", "lower") for x in ("left", "right")]


def _one_of(*known: str) -> Any:
    return BeforeValidator(lambda value: value if value is None else choice("value", value, known))


class PlotStyle(Settings):
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    xlim: tuple[Real, Real] | None = None
    ylim: tuple[Real, Real] | None = None
    xscale: Annotated[str | None, _one_of("linear", "log")] = None
    yscale: Annotated[str | None, _one_of("linear", "log")] = None
    legend: Annotated[str, _one_of("below", "none", "best", *_PLACES)] = "below"
    order: tuple[str, ...] | None = None  # the curves to show

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        for axis, ends, scale in (("x", self.xlim, self.xscale), ("y", self.ylim, self.yscale)):
            if ends and (ends[0] == ends[1] or (scale == "log" and min(ends) <= 0)):
                raise ValueError(
                    f"{axis}lim={ends} needs two different ends, above 0 on a log scale"
                )
        return self
