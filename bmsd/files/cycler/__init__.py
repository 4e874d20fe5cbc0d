"""Single-cell laboratory files, as cyclers and spreadsheets save them."""
