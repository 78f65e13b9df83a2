"""Private: worker processes, journals, steps on disk and memory estimates."""
