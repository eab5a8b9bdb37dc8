"""Builds and publishes the node's command messages, from the policy's action or the fallback."""
