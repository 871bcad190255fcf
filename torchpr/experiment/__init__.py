"""From a file and a config to an operator, its frames and their reconstruction."""
