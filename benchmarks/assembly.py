"""Counts the vector and the scalar floating-point arithmetic in each kernel's x86 assembly."""

import os
import re
import tempfile

import gymnasium as gym

from relay_env.kernels import random
from relay_env.network import hop
from relay_env.network import link_kernels as kernels

_ARITHMETIC = re.compile(
    r"^\s*v?(?:add|sub|mul|div|sqrt|min|max|fn?m(?:add|sub)\d+)([ps])[sd]\s", re.M
)

with tempfile.TemporaryDirectory() as empty:  # Numba cannot show code that came from its cache
    os.environ["RELAY_ENV_CACHE"] = empty
    env = gym.make("MWMaxLink-v0", observation="features")
    env.reset(seed=0)
    env.step(0)
    for kernel in (random.draw_normals, kernels.observe, kernels.link_errors, hop.send_hops):
        (text,) = kernel.dispatcher.inspect_asm().values()
        kinds = _ARITHMETIC.findall(text)
        widest = max(re.findall(r"%([xyz]mm)", text))
        print(
            f"{kernel._function.__name__:<15}{kinds.count('p'):>6} vector, "
            f"{kinds.count('s'):>4} scalar, widest register {widest}"
        )
