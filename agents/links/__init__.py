"""The `links` agent."""
