"""Analytic schedulers, the optimal one, and the paper's formulas (`baselines.analysis`)."""

from baselines.balance import balance_constant
from baselines.max_link import MWMaxLink, TWMaxLink, TWMaxMin
from baselines.optimal import NoOptimumError, Optimal
from baselines.rivals import BufferAwareMaxLink, DeadlineMaxLink, FairMaxLink, Greedy, RandomValid
from baselines.scheduler import Scheduler
from baselines.tuning import tuned_knob
from relay_env.support.aliases import alias

__all__ = [
    "BufferAwareMaxLink",
    "DeadlineMaxLink",
    "FairMaxLink",
    "Greedy",
    "MWMaxLink",
    "NoOptimumError",
    "Optimal",
    "RandomValid",
    "Scheduler",
    "TWMaxLink",
    "TWMaxMin",
    "balance_constant",
    "tuned_knob",
]

# Names of earlier releases.
alias("baselines.posterior", "relay_env.network.posterior")
alias("baselines.sampling", "relay_env.network.sampling")
alias("baselines.scheduler", "relay_env.network.observation")
