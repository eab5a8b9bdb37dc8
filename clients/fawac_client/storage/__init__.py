"""What a robot keeps on its disk until the server has confirmed it."""
