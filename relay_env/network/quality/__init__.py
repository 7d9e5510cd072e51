"""Each link's figures: distance, error and rate."""
