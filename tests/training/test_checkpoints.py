import subprocess
import sys

import jax.numpy as jnp

from jaxsz.training.checkpoints import Checkpoints

# In a process of its own, because pytest would catch what other threads report.
RESTORE = """
import sys, time
from pathlib import Path
import jax.numpy as jnp
from jaxsz.command import entry_point
from jaxsz.training.checkpoints import Checkpoints

@entry_point
def main(arguments):
    with Checkpoints(Path(arguments[0]), 60) as checkpoints:
        checkpoints.arrays({str(name): jnp.zeros(5) for name in range(100)})

status = main()
time.sleep(0.3)
sys.exit(status)
"""


def test_a_truncated_checkpoint_gives_one_line_with_the_remedy(tmp_path):
    with Checkpoints(tmp_path, 60) as checkpoints:
        checkpoints.save({str(name): jnp.ones(5) for name in range(100)}, {"step": 1})
    for file in tmp_path.glob("1/arrays/d/*"):
        file.write_bytes(file.read_bytes()[:50])
    done = subprocess.run([sys.executable, "-c", RESTORE, tmp_path], capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert "is damaged" in line
    assert "Remove that folder" in line
