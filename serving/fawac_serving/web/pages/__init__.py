"""The console's pages. Each is a function from a `Visit` to a response, and may block."""
