"""Short runs of a network that choose its warm-up, and check its mechanisms and its reward."""
