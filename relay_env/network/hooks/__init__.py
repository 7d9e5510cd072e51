"""Where the simulator meets the mechanisms: what they may read, and how they are called."""
