# SHIM
from jaxsz.tasks.losses import Distillation, type_losses, window_losses  # noqa: F401
