"""Learned reconstruction: the networks that `torchpr train` trains, and the shipped weights."""
