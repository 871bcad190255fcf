"""Where the commands lived in 0.1. It holds the names that scripts of that time import."""
