"""The render modes."""

from collections.abc import Callable
from typing import Any

from relay_env.envs.picture import as_image
from relay_env.envs.scene import Scene, as_text
from relay_env.support.validation import choice

RENDERERS: dict[str, Callable[[Scene], Any]] = {"ansi": as_text, "rgb_array": as_image}


def checked_mode(render_mode: str | None) -> str | None:
    return None if render_mode is None else choice("render_mode", render_mode, RENDERERS)
