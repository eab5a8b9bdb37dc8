"""Bundles in; actions, flags, alerts and verdicts out."""

import fawac.moved  # noqa: F401  It keeps old import paths working.
