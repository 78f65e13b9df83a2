"""Private: the sentences of a result, made from typed values. No logic reads them back."""
