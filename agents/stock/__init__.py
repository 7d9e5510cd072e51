"""Stable-Baselines3's algorithms, with policies made for this network."""
