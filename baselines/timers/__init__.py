"""Baselines for relays that contend by timers, with no central scheduler."""
