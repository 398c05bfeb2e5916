"""What the Python functions do beyond the commands: their arguments and their messages."""
