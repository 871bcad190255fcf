"""Whether a device gives the CPU's results, and how fast: what `torchpr info --check` runs."""

from torchpr.studies.check.run import Report, Row, check_device

__all__ = ["Report", "Row", "check_device"]
