"""From the caller's arguments to a checked `Problem`."""
