"""A pack's decoded readings, a column for each, from text, a workbook or Parquet."""

from bmsd.files.pack_table.reader import PackTable
from bmsd.files.tables.options import TableOptions

__all__ = ["PackTable", "TableOptions"]
