"""Analytic schedulers, the optimal one, and the paper's formulas (`baselines.analysis`)."""

from baselines.balance import balance_constant
from baselines.bounds import NoCeilingError, ceiling
from baselines.max_link import MWMaxLink, TWMaxLink, TWMaxMin
from baselines.one_way import MaxLink, MaxMax, MaxMin
from baselines.optimal import NoOptimumError, Optimal
from baselines.power import ChannelInversion
from baselines.priced import Backpressure, BufferState, Predictive
from baselines.rivals import BufferAwareMaxLink, DeadlineMaxLink, FairMaxLink, Greedy, RandomValid
from baselines.scheduler import Scheduler
from baselines.tuning import best_rule, tuned, tuned_knob
from relay_env.support.aliases import alias

__all__ = [
    "Backpressure",
    "BufferAwareMaxLink",
    "BufferState",
    "ChannelInversion",
    "DeadlineMaxLink",
    "FairMaxLink",
    "Greedy",
    "MWMaxLink",
    "MaxLink",
    "MaxMax",
    "MaxMin",
    "NoCeilingError",
    "NoOptimumError",
    "Optimal",
    "Predictive",
    "RandomValid",
    "Scheduler",
    "TWMaxLink",
    "TWMaxMin",
    "balance_constant",
    "best_rule",
    "ceiling",
    "tuned",
    "tuned_knob",
]

# Names of earlier releases.
alias("baselines.posterior", "relay_env.network.posterior")
alias("baselines.sampling", "relay_env.network.sampling")
alias("baselines.scheduler", "relay_env.network.observation")
