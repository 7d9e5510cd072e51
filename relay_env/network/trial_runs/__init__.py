"""Short runs of a network that choose its warm-up, or warn of a task that was not meant."""
