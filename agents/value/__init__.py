"""The `value` agent."""
