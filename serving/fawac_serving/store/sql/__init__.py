"""The database's tables and queries. They block, so the server calls them through `AsyncStore`."""
