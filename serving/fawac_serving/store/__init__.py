"""What outlives the server: the records here, the database in `sql`, and files in `recording`."""
