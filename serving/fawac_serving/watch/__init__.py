"""Alerts, and where they go: the log, the metrics, the webhook."""
