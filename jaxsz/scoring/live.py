"""Import these from `jaxsz.scoring.alarms`."""

from jaxsz.scoring.alarms import Alarm, LiveAlarms  # noqa: F401  # SHIM
