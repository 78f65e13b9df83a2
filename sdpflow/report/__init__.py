"""Private: terminal tables, figures, HTML and output folders."""
