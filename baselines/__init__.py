"""Analytic schedulers, the optimal one, and the paper's formulas (`baselines.analysis`)."""

from baselines.bounds.reward import NoCeilingError, ceiling
from baselines.reference import published
from baselines.rules.backpressure import (
    Backpressure,
    BufferState,
    LinkBackpressure,
    Lookahead,
    Predictive,
    SoundingBonus,
)
from baselines.rules.balance import balance_constant
from baselines.rules.heuristics import (
    BufferAwareMaxLink,
    DeadlineMaxLink,
    FairMaxLink,
    Greedy,
    RandomValid,
)
from baselines.rules.joint import JointMaxLink
from baselines.rules.landmarks import AdaptiveLinkSelection, MaxRatio, SwitchedMaxLink
from baselines.rules.max_link import MWMaxLink, TWMaxLink, TWMaxMin
from baselines.rules.one_way import MaxLink, MaxMax, MaxMin
from baselines.rules.power import ChannelInversion
from baselines.rules.queueing import CappedMaxLink, LuoTeh, MaxWeight, MinDelayMaxLink, Tian
from baselines.scheduler import Scheduler
from baselines.schemes import compare_schemes
from baselines.solver.optimal import Optimal
from baselines.solver.states import NoOptimumError
from baselines.timers.best import best_timers
from baselines.timers.planned import PlannedTimers
from baselines.timers.published import InverseTimers, OptimalTimers
from baselines.timers.ranked import RankedTimers
from baselines.tuning import best_rule, tuned, tuned_knob

__all__ = [
    "AdaptiveLinkSelection",
    "Backpressure",
    "BufferAwareMaxLink",
    "BufferState",
    "CappedMaxLink",
    "ChannelInversion",
    "DeadlineMaxLink",
    "FairMaxLink",
    "Greedy",
    "InverseTimers",
    "JointMaxLink",
    "LinkBackpressure",
    "Lookahead",
    "LuoTeh",
    "MWMaxLink",
    "MaxLink",
    "MaxMax",
    "MaxMin",
    "MaxRatio",
    "MaxWeight",
    "MinDelayMaxLink",
    "NoCeilingError",
    "NoOptimumError",
    "Optimal",
    "OptimalTimers",
    "PlannedTimers",
    "Predictive",
    "RandomValid",
    "RankedTimers",
    "Scheduler",
    "SoundingBonus",
    "SwitchedMaxLink",
    "TWMaxLink",
    "TWMaxMin",
    "Tian",
    "balance_constant",
    "best_rule",
    "best_timers",
    "ceiling",
    "compare_schemes",
    "published",
    "tuned",
    "tuned_knob",
]
