"""Storage that is not on this machine. `access.py` decides how a path is opened, and with whose credentials."""
