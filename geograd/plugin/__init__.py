"""The QGIS Processing plugin.

`geograd plugin install` copies this folder into QGIS, whose Python may be 3.9 and lacks
geograd. So it imports only `qgis`, the standard library and its own modules.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """The entry point that QGIS calls."""
    from .provider import Plugin

    return Plugin(iface)
