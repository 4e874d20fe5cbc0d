"""From laboratory tests to a cell file."""
