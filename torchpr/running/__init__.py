"""What every run needs: a config, a results folder, seeds, processes and the user's own code."""
