"""Reading BIF and UAI files."""
