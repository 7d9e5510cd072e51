"""Where H comes from: its layout, seeds, fading, estimates and traces."""
