"""What the fork server imports on behalf of all local workers."""

import gc
from importlib import import_module

# Collections would only walk through modules that never go, and unshare their memory.
gc.disable()
try:
    for module in ("distributed", "hydrodask.pipeline.learning"):
        import_module(module)
finally:
    gc.freeze()
    gc.enable()
