"""Makes Python trace JAX's programs sooner, in the tests' workers and in their child processes."""

import gc


def collect_rarely():
    """Tracing makes many small objects, and Python would scan all modules again for each batch."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)
    gc.enable()


def with_room(function, *arguments):
    """Calls `function` from a frame that reserves room for the frames below it.

    CPython keeps frames in blocks of 16 kB, and maps and unmaps one whenever a call crosses the end
    of a block. JAX's deep stacks do that all the time. A large frame gets a block of 1 MB.
    """
    return function(*arguments)


with_room.__code__ = with_room.__code__.replace(co_stacksize=2**16)
