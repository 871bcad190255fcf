"""The parts of a chain."""
