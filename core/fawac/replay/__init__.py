"""Runs a bundle's monitor over recorded logs."""
