"""Self-contained HTML reports: one page shell, and plots that follow its light and dark colours."""
