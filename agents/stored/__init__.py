"""What only stored agents and Stable-Baselines3 zips need."""

# The classes that zips name, and where they are today.
CLASS_PATHS = {
    "agents.dqn:SharedQPolicy": "agents:SharedQPolicy",
    "agents.ppo:SharedPolicy": "agents:SharedPolicy",
}
