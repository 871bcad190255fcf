"""Checked and scaled data, in the form that every method works on, and the noise models."""
