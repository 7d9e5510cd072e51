"""Upper bounds on the reward."""
