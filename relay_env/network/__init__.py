"""One slot: the buffers, the step, rewards and observations."""
