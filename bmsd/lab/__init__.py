"""One cell on a test bench: cell files from laboratory tests, and estimators run over them."""
