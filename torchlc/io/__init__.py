"""Reading feature tables, metadata and taxonomies, and joining them by id."""

from .joining import Joined, join
from .metadata import read_metadata
from .source import MAX_BYTES, MAX_CELLS
from .table import read_table
from .taxonomies import read_taxonomy

__all__ = ["MAX_BYTES", "MAX_CELLS", "Joined", "join", "read_metadata", "read_table", "read_taxonomy"]
