# SHIM
from jaxsz.data.grids import Clips

DESCRIPTION = Clips(1, 1, 1).protocol["description"]
