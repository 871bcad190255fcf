"""Checked and scaled data, in the form that every method works on.

`Problem` is built in layers, each of which knows only those before it: the measurements
(`noise/data.py`), the signal's units and phase (`units.py`), the operator and the kernel
(`backend.py`), the residuals (`residuals.py`), and the likelihood's pull on x (`problem.py`).
"""
