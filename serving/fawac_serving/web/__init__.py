"""The HTTP port: the console, /metrics and /healthz.

They are served by a process of their own, at a low priority, so that no page holds up an action. It
reads the database itself, and asks the server for the rest through `link.py`.
"""
