"""Text and tables as people save them, and the files that come with bmsd."""
