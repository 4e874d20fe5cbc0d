"""A replay's report.html: its template, its scripts, and what fills them."""
