"""The analytic schedulers."""
