"""A buffered multi-way MIMO relay network for Gymnasium. Importing registers the ids."""

from relay_env import scenarios, wrappers
from relay_env.config import Config
from relay_env.distributed.making import parallel_env, parallel_vector_env
from relay_env.envs.compact import CompactEnv, CompactVectorEnv
from relay_env.envs.compact_view import CompactView
from relay_env.envs.single import RelayEnv
from relay_env.envs.vector import RelayVectorEnv
from relay_env.interface.assumptions import Assumption
from relay_env.interface.batch import Batch
from relay_env.interface.declaration import Axis, Declaration, Gain, Metric, Observed, field
from relay_env.interface.mechanism import Mechanism
from relay_env.kernels.checked import kernel
from relay_env.link import phy
from relay_env.measure.comparison import Comparison, compare
from relay_env.measure.evaluation import evaluate
from relay_env.measure.gains import gain_db
from relay_env.measure.intervals import Estimate
from relay_env.measure.policy import Policy
from relay_env.measure.result import FIGURES, Result
from relay_env.measure.seeds import over_seeds
from relay_env.measure.team import Team
from relay_env.measure.trial import Trial
from relay_env.network.actions import decode_action, encode_action, joint_actions
from relay_env.network.hop_rewards import Reward
from relay_env.network.observation import channel_views, direct_channels
from relay_env.scenarios import SCENARIOS, as_config, scenario
from relay_env.stored.class_paths import CLASS_PATHS, let_pickles_find
from relay_env.support.versions import VERSION

# isort: split
from relay_env import mechanisms  # the built-in mechanisms import the names above

__all__ = [
    "FIGURES",
    "SCENARIOS",
    "Assumption",
    "Axis",
    "Batch",
    "CompactEnv",
    "CompactVectorEnv",
    "CompactView",
    "Comparison",
    "Config",
    "Declaration",
    "Estimate",
    "Gain",
    "Mechanism",
    "Metric",
    "Observed",
    "Policy",
    "RelayEnv",
    "RelayVectorEnv",
    "Result",
    "Reward",
    "Team",
    "Trial",
    "as_config",
    "channel_views",
    "compare",
    "decode_action",
    "direct_channels",
    "encode_action",
    "evaluate",
    "field",
    "gain_db",
    "joint_actions",
    "kernel",
    "mechanisms",
    "over_seeds",
    "parallel_env",
    "parallel_vector_env",
    "phy",
    "scenario",
    "wrappers",
]

__version__ = VERSION

let_pickles_find(CLASS_PATHS)
scenarios.register()
