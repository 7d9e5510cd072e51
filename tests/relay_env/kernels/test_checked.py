import numpy as np
import pytest

import relay_env
from relay_env import SCENARIOS

TABLE = np.array([1.0])


def filler(value):
    @relay_env.kernel
    def fill(out):
        out[0] = value * TABLE[0]

    return fill


def test_a_kernel_uses_the_values_that_it_reads_as_they_are_now():
    out, doubled = np.zeros(1), filler(2.0)
    for kernel, factor, wanted in ((doubled, 1, 2), (filler(3.0), 1, 3), (doubled, 5, 10)):
        TABLE[0] = factor
        kernel(out)
        assert out[0] == wanted


@pytest.mark.long
def test_no_kernel_indexes_outside_an_array(python, tmp_path):
    code = f"""
import gymnasium as gym, relay_env
for env_id in {[*SCENARIOS]}:
    for name in (env_id, env_id.replace("-v", "Compact-v")):
        env = gym.make_vec(name, 3, observation="full")
        env.reset(seed=0), env.action_space.seed(0)
        for _ in range(30):
            env.step(env.action_space.sample())
print("done")
"""
    done = python(code, NUMBA_BOUNDSCHECK="1", RELAY_ENV_CACHE=str(tmp_path / "cache"))
    assert done.stdout == "done\n"
