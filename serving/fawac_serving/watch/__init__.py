"""Alerts, and where they go: the log, the metrics, the stored incidents and the pagers."""
