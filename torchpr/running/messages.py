"""What the library has to tell, which a command prints and a script may log."""

import logging

log = logging.getLogger("torchpr")
