# For RL Zoo. docs/libraries.md has the command.
MWMaxLinkDelayCompact-v1:
  policy: MlpPolicy
  n_timesteps: 300000
  n_envs: 8
  n_steps: 256
