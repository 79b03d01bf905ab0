"""Tables as people save them."""

from spjax.io.tables.reading import read_sheet, read_text
from spjax.io.tables.table import Options, Table, chosen_layer, is_running

__all__ = ["Options", "Table", "chosen_layer", "is_running", "read_sheet", "read_text"]
