"""Where this user's cache lies."""

import os
from pathlib import Path

CACHE_VARIABLE = "DWT_MEC_CACHE"


def cache_folder() -> Path:
    """It need not exist yet."""
    import platformdirs  # a server imports this package, and has no cache

    return Path(os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("dwt-mec")).expanduser()
