"""Scans, solved a few frames at a time."""
