"""Wrappers for your own learner. Each takes a single environment or a vector environment."""

from relay_env.wrappers.per_link import PerLinkObservation, VectorPerLinkObservation
from relay_env.wrappers.scale_reward import ScaleReward, VectorScaleReward

__all__ = ["PerLinkObservation", "ScaleReward", "VectorPerLinkObservation", "VectorScaleReward"]
