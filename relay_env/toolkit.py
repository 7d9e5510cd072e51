"""What `baselines`, `agents` and `relay_bench` need of the rooms, beyond the package's own names.

They import this, `support`, `kernels`, `config` and `scenarios`, and nothing else in here.
"""

from relay_env.channels.seeding import Domain, Episode, checked_seed, replica_keys
from relay_env.channels.trace import TraceSlots, training_slots
from relay_env.channels.trace_files import load_trace, read_trace, trace_notes, trace_sizes
from relay_env.envs.origin import marked_spaces
from relay_env.link.phy import pairwise_error, worst_case_pep
from relay_env.measure.evaluation import (
    MAX_TOTAL_SLOTS,
    default_replicas,
    default_warmup,
    most_slots,
)
from relay_env.measure.intervals import with_interval
from relay_env.measure.policy import PolicyLike
from relay_env.measure.result import COUNTS
from relay_env.measure.setup import config_for
from relay_env.network.observation import buffer_levels, by_buffer, narrowed, observation_space
from relay_env.network.posterior import expected_link_reward, is_sampled, why_no_posterior
from relay_env.network.sampling import cached, code_digest, independent_slots
from relay_env.network.simulator import Simulator

__all__ = [
    "COUNTS",
    "MAX_TOTAL_SLOTS",
    "Domain",
    "Episode",
    "PolicyLike",
    "Simulator",
    "TraceSlots",
    "buffer_levels",
    "by_buffer",
    "cached",
    "checked_seed",
    "code_digest",
    "config_for",
    "default_replicas",
    "default_warmup",
    "expected_link_reward",
    "independent_slots",
    "is_sampled",
    "load_trace",
    "marked_spaces",
    "most_slots",
    "narrowed",
    "observation_space",
    "pairwise_error",
    "read_trace",
    "replica_keys",
    "trace_notes",
    "trace_sizes",
    "training_slots",
    "why_no_posterior",
    "with_interval",
    "worst_case_pep",
]
