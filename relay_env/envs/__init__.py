"""Gymnasium's view of the network: single and vector environments, and rendering."""
