"""The `team` agent: one policy that every relay runs on its own observation."""
