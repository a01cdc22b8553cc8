"""What the commands that work on files do, once their flags are read."""
