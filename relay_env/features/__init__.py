"""What a link will pay: `link_reward`, `expected_reward` and `link_success`.

link_features.py      adds those keys to an observation
predicted_reward.py   their values on channels that are taken to be exact
forecast.py           their expectations under late, noisy or overheard CSI
"""
