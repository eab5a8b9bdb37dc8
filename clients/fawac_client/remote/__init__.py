"""The backend whose policy runs on the server."""
