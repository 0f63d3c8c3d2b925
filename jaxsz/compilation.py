"""The persistent cache of compiled programs."""

import os
import sys

from jaxsz.console import warn
from jaxsz.storage import cache_home, path_in_environment


def use_compilation_cache() -> None:
    """Keeps compiled programs below `cache_home()`. Call it before JAX is imported.

    JAX's own `JAX_COMPILATION_CACHE_DIR` and `JAX_ENABLE_COMPILATION_CACHE=0` take precedence.
    With several processes, `agreement.settle_compilation_cache` has the last word.
    """
    # Each of these refuses a URL, which is best done before any work.
    folder = cache_home() / "compiled"
    path_in_environment("JAX_COMPILATION_CACHE_DIR")
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        state = folder.stat()
    except OSError as error:
        warn(f"Compiled programs are not kept, as {folder} cannot be made: {error.strerror}.")
        return
    # Whoever can write there can run code as this user.
    if state.st_uid != os.getuid() or state.st_mode & 0o022:
        warn(f"Compiled programs are not kept, as others can write to {folder}. Set JAXSZ_CACHE.")
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
