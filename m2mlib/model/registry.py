"""What the later layers supply to the earlier ones, which therefore need not import them."""

import pkgutil
from typing import Any

# Each `model.Geometry` by its name. A geometry enters itself when its package is imported.
GEOMETRIES: dict[str, Any] = {}

# Reading and writing tables is the last layer's job, but some of its public names are in earlier
# layers. For each one, the library's `__init__` enters the "module:function" that does the job.
TABLE_FUNCTIONS: dict[str, str] = {}


def table_function(public_name: str) -> Any:
    """The function behind a public name. It is imported only now, because it needs astropy."""
    return pkgutil.resolve_name(TABLE_FUNCTIONS[public_name])
