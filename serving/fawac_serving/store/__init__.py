"""What outlives the server: the database and the recordings."""
