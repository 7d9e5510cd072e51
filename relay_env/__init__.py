"""A buffered multi-way MIMO relay network for Gymnasium. Importing registers the ids."""

from relay_env import scenarios
from relay_env.config import Config
from relay_env.env import RelayEnv
from relay_env.evaluation import compare, evaluate
from relay_env.intervals import Estimate
from relay_env.observation import channel_views
from relay_env.policy import Policy
from relay_env.result import FIGURES, Result
from relay_env.rewards import Reward
from relay_env.scenarios import SCENARIOS, scenario
from relay_env.vector_env import RelayVectorEnv

__all__ = [
    "FIGURES",
    "SCENARIOS",
    "Config",
    "Estimate",
    "Policy",
    "RelayEnv",
    "RelayVectorEnv",
    "Result",
    "Reward",
    "channel_views",
    "compare",
    "evaluate",
    "scenario",
]

scenarios.register()
