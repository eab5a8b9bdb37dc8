"""What operators see and do: the list of robots, the policies' trends, and their own changes."""
