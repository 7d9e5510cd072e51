"""Whether kernels may use our shortcuts through Numba's insides, and under which of its settings.

Without the shortcuts every result is the same, and compiling takes longer.
"""

import os
from typing import Any

import numba

_OLDEST, _NEWEST = (0, 62), (0, 68)
# Settings that cannot change the machine code, or on which Numba keys its cache itself.
_HARMLESS = (
    *("NUMBA_NUM_THREADS", "NUMBA_DEFAULT_NUM_THREADS", "THREADING_LAYER", "CACHE_", "CUDA"),
    *("COLOR_SCHEME", "DISABLE_PERFORMANCE_WARNINGS", "SHOW_HELP", "FULL_TRACEBACKS"),
)
# Under these, Numba adds code or debug records to each function that our pipeline would leave out.
_NEED_NUMBAS_PIPELINE = (
    *("DEBUGINFO_DEFAULT", "ENABLE_PROFILING", "BOUNDSCHECK", "DEBUG_JIT", "DEBUG_NRT"),
    *("JIT_COVERAGE", "EXTEND_VARIABLE_LIFETIMES", "LLVM_PASS_TIMINGS"),
)


def settings() -> dict[str, str]:
    """Those of Numba's that may change a kernel, from its variables or from its file."""
    return {
        name: repr(value)
        for name, value in vars(numba.config).items()
        if name.isupper()
        and isinstance(value, int | float | str | tuple | None)
        and not any(part in name for part in _HARMLESS)
    } | {"the level asked for": os.environ.get("NUMBA_OPT", "")}


def refuse_unusable_settings() -> None:
    if numba.config.DISABLE_JIT:
        raise ValueError(
            "NUMBA_DISABLE_JIT is set, but relay-env's kernels use SIMD instructions that "
            "exist only when compiled: unset it"
        )


def is_tested() -> bool:
    """Whether this release of Numba has the private classes that we build on."""
    return bool(_OLDEST <= numba.version_info.short <= _NEWEST)


def _options() -> tuple[dict[str, Any], dict[str, Any]]:
    if not is_tested() or any(getattr(numba.config, name, 0) for name in _NEED_NUMBAS_PIPELINE):
        return {}, {}
    try:
        from relay_env.kernels import pipeline
    except (ImportError, AttributeError, TypeError):  # a patch release may move them too
        return {}, {}
    return {"pipeline_class": pipeline.Inner}, {"pipeline_class": pipeline.Outer}


INNER, OUTER = _options()  # for `numba.njit`: of functions that kernels call, and of kernels
