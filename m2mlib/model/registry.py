"""What the later layers supply to this one, so that nothing here has to import them."""

from collections.abc import Callable
from typing import Any

# Each `model.Geometry` by its name. A geometry enters itself when its package is imported.
GEOMETRIES: dict[str, Any] = {}

# A geometry's public functions that read files, such as `sphere.from_stars`, belong to the last
# layer. Under each one's name, the library's `__init__` enters a function that imports it.
READERS: dict[str, Callable[[], Any]] = {}
