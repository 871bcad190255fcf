"""The one loop that runs every method: stopping, restarts, gradient modes and reports."""
