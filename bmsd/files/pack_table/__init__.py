"""A pack's decoded readings, a column for each, from text, a workbook or Parquet."""

from bmsd.files.pack_table.reader import PackTable, open_parts
from bmsd.files.tables.options import TableOptions

__all__ = ["PackTable", "TableOptions", "open_parts"]
