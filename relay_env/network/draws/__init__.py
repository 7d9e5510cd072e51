"""A network's links with nobody scheduling, for scales, tuning and ceilings."""
