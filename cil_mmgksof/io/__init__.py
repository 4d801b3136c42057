"""Files: scans in the formats that people have, and results in the formats that they want."""

from .cache import download
from .reading import read
from .results import read_result
from .writing import write

__all__ = ["download", "read", "read_result", "write"]
