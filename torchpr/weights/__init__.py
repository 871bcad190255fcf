"""The shipped weights, and the format that they and checkpoints are stored in."""

from pathlib import Path

FOLDER = Path(__file__).parent
