"""The network without a central scheduler: each relay is an agent, and timers decide who sends."""
