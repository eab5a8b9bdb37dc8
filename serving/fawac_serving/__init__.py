"""Bundles in; actions, flags, alerts and verdicts out."""
