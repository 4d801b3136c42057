"""Files: scans in the formats that people have, and results in the formats that they want."""

from .cache import download as download
from .exporting import export as export
from .reading import read as read
from .results import read_result as read_result
from .writing import write as write
