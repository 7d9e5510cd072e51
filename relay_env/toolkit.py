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
    episode_for,
    most_slots,
)
from relay_env.measure.intervals import MARK, MARK_MEANS, Jackknife, with_interval
from relay_env.measure.policy import PolicyLike
from relay_env.measure.result import COUNTS
from relay_env.measure.setup import config_for
from relay_env.network.buffers import PRELOADED, Buffers, pop, push
from relay_env.network.buffers import allocate as allocate_buffers
from relay_env.network.buffers import restart as restart_buffers
from relay_env.network.constants import BC, MA, OUTCOME, Network
from relay_env.network.hindsight import Hindsight, why_channels_have_memory
from relay_env.network.ledger import settle
from relay_env.network.observation import (
    buffer_levels,
    by_action,
    by_buffer,
    narrowed,
    observation_space,
)
from relay_env.network.options import Options, merit_key, options_of
from relay_env.network.posterior import expected_link_reward, is_sampled, why_no_posterior
from relay_env.network.rewards import REWARDS
from relay_env.network.sampling import (
    LEAST_SPREAD,
    cached,
    code_digest,
    independent_slots,
    merit_scale,
)
from relay_env.network.simulator import Simulator, network_of
from relay_env.network.tails import Tails, option_tails, precise_terms, why_no_tails

__all__ = [
    "BC",
    "COUNTS",
    "LEAST_SPREAD",
    "MA",
    "MARK",
    "MARK_MEANS",
    "MAX_TOTAL_SLOTS",
    "OUTCOME",
    "PRELOADED",
    "REWARDS",
    "Buffers",
    "Domain",
    "Episode",
    "Hindsight",
    "Jackknife",
    "Network",
    "Options",
    "PolicyLike",
    "Simulator",
    "Tails",
    "TraceSlots",
    "allocate_buffers",
    "buffer_levels",
    "by_action",
    "by_buffer",
    "cached",
    "checked_seed",
    "code_digest",
    "config_for",
    "default_replicas",
    "default_warmup",
    "episode_for",
    "expected_link_reward",
    "independent_slots",
    "is_sampled",
    "load_trace",
    "marked_spaces",
    "merit_key",
    "merit_scale",
    "most_slots",
    "narrowed",
    "network_of",
    "observation_space",
    "option_tails",
    "options_of",
    "pairwise_error",
    "pop",
    "precise_terms",
    "push",
    "read_trace",
    "replica_keys",
    "restart_buffers",
    "settle",
    "trace_notes",
    "trace_sizes",
    "training_slots",
    "why_channels_have_memory",
    "why_no_posterior",
    "why_no_tails",
    "with_interval",
    "worst_case_pep",
]
