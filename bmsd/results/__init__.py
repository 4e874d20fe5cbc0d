"""What an offline run leaves behind: tables, a summary and a report."""
